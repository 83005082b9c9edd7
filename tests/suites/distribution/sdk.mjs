// Uses the Blossom servers FIRST and SECOND with the key in KEY.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import * as sdk from "blossom-client-sdk";
import { finalizeEvent, getPublicKey, nip19 } from "nostr-tools";

const { FIRST, SECOND, KEY } = process.env;
const { uploadBlob, mirrorBlob, listBlobs, iterateBlobs, downloadBlob, deleteBlob, hasBlob } = sdk.Actions;
const key = nip19.decode(KEY).data;
const user = getPublicKey(key);
const signer = async (draft) => finalizeEvent(draft, key);
const signedBy = (create) => ({ onAuth: (server, hash) => create(signer, hash, { servers: server }) });
const bytesOf = async (response) => Buffer.from(await response.arrayBuffer());
const hashes = (list) => list.map((it) => it.sha256);

const bytes = randomBytes(3_000_000);
const upload = (part, type) => uploadBlob(FIRST, new Blob([part], { type }), signedBy(sdk.createUploadAuth));
const picture = await upload(bytes, "image/png");
const note = await upload("a note", "text/plain");
const empty = await upload("", "");
assert.equal(picture.url, `${FIRST}/${picture.sha256}.png`);
assert.deepEqual([picture.size, picture.type], [bytes.length, "image/png"]);
assert.deepEqual(await upload(bytes, "image/png"), picture);

const newestFirst = hashes([empty, note, picture]);
assert.deepEqual(hashes(await listBlobs(FIRST, user)), newestFirst);
const pages = [];
for await (const page of iterateBlobs(FIRST, user, { limit: 2 })) pages.push(hashes(page));
assert.deepEqual(pages, [newestFirst.slice(0, 2), newestFirst.slice(2)]);

assert.equal(await hasBlob(SECOND, picture.sha256), false);
const copy = await mirrorBlob(SECOND, picture, signedBy(sdk.createMirrorAuth));
assert.deepEqual([copy.url, copy.type], [`${SECOND}/${picture.sha256}.png`, "image/png"]);
assert.ok(bytes.equals(await bytesOf(await downloadBlob(SECOND, picture.sha256))));
assert.equal((await bytesOf(await downloadBlob(FIRST, empty.sha256))).length, 0);

const part = await fetch(copy.url, { headers: { range: "bytes=1000000-2200000" } });
assert.deepEqual([part.status, part.headers.get("content-range")], [206, "bytes 1000000-2200000/3000000"]);
assert.ok(bytes.subarray(1_000_000, 2_200_001).equals(await bytesOf(part)));
assert.equal((await fetch(copy.url, { headers: { range: "bytes=3000000-" } })).status, 416);

await deleteBlob(FIRST, picture.sha256, signedBy(sdk.createDeleteAuth));
assert.deepEqual(hashes(await listBlobs(FIRST, user)), newestFirst.slice(0, 2));
assert.deepEqual([await hasBlob(FIRST, picture.sha256), await hasBlob(SECOND, picture.sha256)], [false, true]);
console.log("all done");
