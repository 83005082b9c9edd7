// A real PDS on port 2583 and a PLC directory on 2582, with what the tests need around them:
// TLS on port 443, and on port 2584 a way to inject faults, to list requests and to make accounts
// that `createAccount` alone cannot.
//
//   node pds.mjs FOLDER [--until-input-ends]
//
// FOLDER has cert.pem and key.pem. Every server listens on all interfaces, so this needs a network
// namespace.
import { randomBytes } from "node:crypto";
import dns from "node:dns";
import { once } from "node:events";
import { readFileSync, rmSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { createRequire } from "node:module";
import { json } from "node:stream/consumers";

const [folder, flag] = process.argv.slice(2);
const resolve = createRequire(`${process.env.LOFLEET_TEST_PDS}/`).resolve;
const { PDS } = await import(resolve("@atproto/pds"));
const { Secp256k1Keypair } = await import(resolve("@atproto/crypto"));
const { createServiceJwt } = await import(resolve("@atproto/xrpc-server"));
const { PlcServer, Database } = await import(resolve("@did-plc/server"));

const URL_OF_PDS = "http://localhost:2583";
const SITE = "archive.lofleet.io";
Object.assign(process.env, {
  PDS_HOSTNAME: "localhost",
  PDS_PORT: "2583",
  PDS_DEV_MODE: "true",
  PDS_DID_PLC_URL: "http://localhost:2582",
  PDS_INVITE_REQUIRED: "false",
  PDS_DATA_DIRECTORY: folder,
  PDS_BLOBSTORE_DISK_LOCATION: `${folder}/blobs`,
  PDS_JWT_SECRET: randomBytes(16).toString("hex"),
  PDS_ADMIN_PASSWORD: randomBytes(16).toString("hex"),
  PDS_PLC_ROTATION_KEY_K256_PRIVATE_KEY_HEX: randomBytes(32).toString("hex"),
});
const lookup = dns.lookup;
dns.lookup = (name, ...rest) => lookup(name === SITE ? "127.0.0.1" : name, ...rest);

await PlcServer.create({ db: Database.mock(), port: 2582 }).start();
const pds = await PDS.fromEnv();
const server = await pds.start();

// A request is described by its URL, its token and that token's claims.
const requests = [];
const faults = new Map();
server.removeAllListeners("request");
server.on("request", (request, response) => {
  const token = request.headers.authorization?.split(" ")[1] ?? "";
  const claims = Buffer.from(token.split(".")[1] ?? "", "base64url");
  const line = `${decodeURIComponent(request.url)} ${token} ${claims}`;
  requests.push(line);
  const [did, fault] = [...faults].find(([did, it]) => line.includes(did) && line.includes(it.of)) ?? [];
  if (!fault) return pds.app(request, response);
  if (fault.status === 401) faults.delete(did);
  response.writeHead(fault.status).end();
});

const tls = { cert: readFileSync(`${folder}/cert.pem`), key: readFileSync(`${folder}/key.pem`) };
https
  .createServer(tls, (request, response) => {
    const { method, headers, url: path } = request;
    const port = headers.host === SITE ? 3017 : 2583;
    const onward = http.request({ host: "127.0.0.1", port, method, headers, path }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    );
    request.pipe(onward.on("error", () => response.destroy()));
  })
  .listen(443);

async function call(method, token, input) {
  const headers = { authorization: `Bearer ${token}`, ...(input && { "content-type": "application/json" }) };
  const answer = await fetch(`${URL_OF_PDS}/xrpc/${method}`, { method: "POST", headers, body: JSON.stringify(input) });
  const text = await answer.text();
  if (!answer.ok) throw new Error(`${method}: ${text}`);
  return text && JSON.parse(text);
}

// As one moves a did:web to a PDS: prove its key, then name the PDS's own key in its document.
async function webAccount(input) {
  const keypair = await Secp256k1Keypair.create();
  let key = keypair.did();
  const site = http.createServer((_, response) => {
    const method = { id: `${did}#atproto`, type: "Multikey", controller: did, publicKeyMultibase: key.slice(8) };
    const document = {
      "@context": ["https://www.w3.org/ns/did/v1"],
      id: did,
      alsoKnownAs: [`at://${input.handle}`],
      verificationMethod: [method],
      service: [{ id: "#atproto_pds", type: "AtprotoPersonalDataServer", serviceEndpoint: URL_OF_PDS }],
    };
    response.writeHead(200, { "content-type": "application/json" }).end(JSON.stringify(document));
  });
  await once(site.listen(0), "listening");
  const did = `did:web:localhost%3A${site.address().port}`;
  const lxm = "com.atproto.server.createAccount";
  const proof = await createServiceJwt({ iss: did, aud: pds.ctx.cfg.service.did, lxm, keypair });
  const session = await call(lxm, proof, { ...input, did });
  key = (await pds.ctx.actorStore.keypair(did)).did();
  await call("com.atproto.server.activateAccount", session.accessJwt);
  return session;
}

const tokens = (verb) => pds.ctx.accountManager.db.db[verb]("token");
const controls = {
  "/fault": ({ did, fault }) => void (fault ? faults.set(did, fault) : faults.delete(did)),
  "/requests": ({ did }) => requests.filter((line) => line.includes(did)),
  "/grants": ({ did }) => tokens("selectFrom").select("id").where("did", "=", did).execute(),
  "/end-grants": async ({ did }) => void (await tokens("deleteFrom").where("did", "=", did).execute()),
  "/move": ({ did, url }) => pds.ctx.plcClient.updatePds(did, pds.ctx.plcRotationKey, url),
  "/web-account": webAccount,
};
const control = http.createServer(async (request, response) => {
  try {
    response.end(JSON.stringify((await controls[request.url](await json(request))) ?? null));
  } catch (error) {
    response.writeHead(500).end(String(error.stack));
  }
});
await once(control.listen(2584), "listening");
console.log("ready");

if (flag === "--until-input-ends") {
  await once(process.stdin.resume(), "end");
  rmSync(folder, { recursive: true, force: true });
  process.exit();
}
