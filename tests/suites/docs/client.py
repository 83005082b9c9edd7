"""A second client, which shows that the manual is enough to write one.

    python3 client.py LOFLEET_BINARY

It starts a broker, and exchanges repositories with Ada, who uses the real program. It shares no
code with that, and needs the packages in tests/tools/client.txt.
"""

import json
import os
import random
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

# The imports below would otherwise leave a __pycache__ in the source tree.
# ruff: noqa: E402
sys.dont_write_bytecode = True

import client_files as files
import mmh3
from client_broker import TIMEOUT_SECONDS, Connection, Refused, dial, fetch_granted
from client_codec import Invalid, Struct, dec, enc, payload, require
from client_crypto import Key, block_id, digest, domain, from_text, open_vault, read_object, verify
from client_repo import COMMITS, Repository, create, open_user_repository

SMALL = b"Sow the beans in May.\n"
# Large enough for several chunks, and for a body of two leaves.
LARGE = random.Random(1).randbytes(2_500_001)


def free_ports() -> tuple[int, int]:
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


def http(port: int, method: str, path: str, token: str = "", body: bytes | None = None) -> Any:
    """Gives the status and the body."""
    connection = HTTPConnection("127.0.0.1", port, timeout=TIMEOUT_SECONDS)
    try:
        connection.request(method, path, body, {"Authorization": f"Bearer {token}"})
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


class Lofleet:
    """The real program, cut off from the developer's own settings."""

    def __init__(self, binary: Path, folder: Path) -> None:
        self.binary, self.folder = binary, folder
        self.port, self.admin_port = free_ports()
        self.env = {
            "HOME": str(folder),
            "LOFLEET_HOME": str(folder / "ada"),
            "LOFLEET_DATA": str(folder / "broker"),
            "LOFLEET_ADMIN_LISTEN": f"127.0.0.1:{self.admin_port}",
        }

    @contextmanager
    def broker(self) -> Iterator[None]:
        command = [str(self.binary), "broker", "--listen", f"127.0.0.1:{self.port}"]
        with subprocess.Popen(command, env=self.env, cwd=self.folder) as process:
            try:
                deadline = time.monotonic() + TIMEOUT_SECONDS
                while not self.is_ready():
                    is_starting = process.poll() is None and time.monotonic() < deadline
                    require(is_starting, "the broker starts")
                    time.sleep(0.05)
                yield
            finally:
                process.kill()

    def is_ready(self) -> bool:
        with suppress(OSError):
            return bool(http(self.admin_port, "GET", "/readyz")[0] == 200)
        return False

    def run(self, *args: str) -> str:
        done = subprocess.run(
            [str(self.binary), *args],
            env=self.env,
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=TIMEOUT_SECONDS,
        )
        # A replica only warns of a commit that it ignores.
        is_clean = done.returncode == 0 and "ignoring" not in done.stderr
        require(is_clean, f"`lofleet {' '.join(args):.80}` works: {done.stderr}")
        return done.stdout.strip()

    def link(self, *args: str) -> str:
        [link] = re.findall(r"lofleet:\w+:[\w-]+", self.run(*args))
        return str(link)

    def put(self, repo: str, name: str, content: bytes) -> None:
        (self.folder / name).write_bytes(content)
        self.run("put", repo, name)

    def get(self, repo: str, name: str) -> bytes:
        self.run("get", repo, name, "-o", "got")
        return self.take("got")

    def take(self, name: str) -> bytes:
        content = (self.folder / name).read_bytes()
        (self.folder / name).unlink()
        return content

    def user(self) -> bytes:
        return bytes.fromhex(self.run("id"))


@contextmanager
def refused(code: int) -> Iterator[None]:
    try:
        yield
    except Refused as refusal:
        require(refusal.code == code, f"the refusal has code {code}, not {refusal}")
    else:
        raise Invalid(f"expected a refusal with code {code}")


def document(repo: Repository) -> tuple[bytes, Any]:
    """The id and the content of the only edit."""
    mark = domain("lofleet/doc")
    [change] = [it for it in repo.changes() if it["ops"].startswith(mark)]
    return change["id"], dec("DocEdit", change["ops"].removeprefix(mark))


def reads_what_lofleet_wrote(ada: Lofleet, repo: Repository) -> None:
    ada.put("notes", "beans", SMALL)
    ada.put("notes", "photo", LARGE)
    repo.sync()
    for name, content in [("beans", SMALL), ("photo", LARGE)]:
        require(files.get(repo, name) == content, f"{name} has Ada's bytes")
        require(files.versions(repo, name)[-1]["author"] == ada.user(), f"Ada wrote {name}")
        root = files.shown(repo, name)["content"]["object"]["root"]
        require(files.build(repo, content) == root, f"both clients cut {name} into the same blocks")
    ada.run("doc", "set", "notes", "plan", "crop", "beans")
    repo.sync()
    edit = payload(document(repo)[1], "Single")
    require(edit["name"] == "plan" and b"crop" in edit["change"], "the document's edit decodes")


def lofleet_reads_what_it_wrote(ada: Lofleet, repo: Repository) -> None:
    for name, content in [("beans", b"Sow them in June.\n"), ("reply", LARGE[::-1])]:
        files.put(repo, name, content)
        require(ada.get("notes", name) == content, f"Ada reads {name}")
    latest = json.loads(ada.run("log", "notes", "beans", "--json"))[0]
    require(latest["author"] == repo.me.public.hex(), "Ada sees who wrote it")
    require(latest["commit"] == files.versions(repo, "beans")[-1]["id"].hex(), "the ids agree")


def runs_merges_and_large_bodies_cross(ada: Lofleet, repo: Repository) -> None:
    for run in [[repo.draft(LARGE)], [repo.draft(b"one"), repo.draft(b"two")]]:
        repo.publish(*run)
    require(len(repo.heads()) == 2, "the runs are concurrent")
    heads = repo.heads()
    ada.run("sync", "notes")
    ada.put("notes", "merged", SMALL)
    repo.sync()
    [head] = repo.heads()
    require(set(repo.commits[head]["parents"]) == set(heads), "Ada builds on both")


def requests_are_answered_as_listed(ada: Lofleet, repo: Repository) -> None:
    absent, root = digest(b"absent"), files.shown(repo, "beans")["content"]["object"]["root"]
    require(payload(repo.request("OverlayStatus", {}), "Status")["joined"], "it has joined")
    for name in ("ObjectPin", "ObjectUnpin"):
        repo.request(name, {"id": root["id"]})
    copy = repo.request("ObjectCopy", {"id": root["id"], "expiry": 2**31})
    copied = root | {"id": payload(copy, "ObjectId")}
    require(repo.fetch(copied) == repo.fetch(root), "a copy has the same key")
    repo.request("ObjectDel", {"id": copied["id"]})
    waiting = repo.request("Waiting", {"ids": [root["id"]], "is_asking": False})
    require(payload(waiting, "Waiting")["objects"] == [], "nothing waits for a radio")
    require(repo.request("Reach", {"logs": []}) == ("Reach", []), "there are no peers")

    with refused(9):
        repo.connection.request(absent, "OverlayConnect", {})
    with refused(12):
        repo.request("BlockGet", {"id": absent, "include_children": False, "topic": None})
    with refused(15):
        lacking = {"root": {"id": absent, "key": absent}, "expiry": None}
        repo.send(repo.seal([repo.draft(b"", [lacking])]))
    with refused(21):
        repo.request("Follow", {"topic": COMMITS, "after": {"position": 1, "hash": absent}})


def plain_topics_work(ada: Lofleet, repo: Repository) -> None:
    """In an overlay that has no decisions."""
    overlay, topic, steward = digest(b"plain"), Key(), Key()
    request = partial(repo.connection.request, overlay)
    request("OverlayJoin", {"secret": overlay, "repo": None, "peers": []})
    guard = {"topic": topic.public, "key": steward.public, "retirement": None}
    request("Guard", {"guards": [guard]})
    ids: list[bytes] = []
    for _ in range(2):
        deps = ("Ids", ids[:])
        block: Struct = {"children": [], "deps": deps, "expiry": None, "ciphertext": SMALL}
        content = {"topic": topic.public, "blocks": [block], "needs": [], "sealed_key": bytes(72)}
        sig = topic.sign(domain("Lofleet event v1") + enc("EventV1", content))
        request("Event", event := ("V1", {"content": content, "sig": sig}))
        ids.append(block_id(block))
    request("BranchHeads", {"topic": topic.public, "known_heads": []})
    require(repo.connection.pushed == [event], "the head is pushed")

    a, b = (mmh3.hash128(ids[0], seed, signed=False) for seed in (0, 32))
    bits = sum({1 << (a + i * b) % 8000 for i in range(7)})
    known = {"k": 7, "bits": bits.to_bytes(1000, "little")}
    blocks = request("BranchSync", {"heads": ids[1:], "known_heads": [], "known_commits": known})
    require(blocks == [block], "a sync heeds the filter")

    with refused(5):
        request("Retire", {"guards": [guard | {"retirement": steward.sign(b"something else")}]})
    sig = steward.sign(domain("Lofleet retirement v1") + overlay + topic.public)
    request("Retire", {"guards": [guard | {"retirement": sig}]})


def blocks_cross_http(ada: Lofleet, repo: Repository) -> None:
    id, token = files.build(repo, b"over HTTP")["id"], repo.connection.token
    path = f"/v0/overlays/{repo.ticket['overlay']['id'].hex()}/blocks/{id.hex()}"
    block = enc("Block", repo.blocks[id])
    require(http(ada.port, "GET", path, token)[0] == 404, "the block is new")
    require(http(ada.port, "PUT", path, token, block)[0] == 201, "it is stored")
    require(http(ada.port, "GET", path, token) == (200, block), "it comes back")


def file_links_work_both_ways(ada: Lofleet, repo: Repository) -> None:
    link = from_text("file", "FileLink", ada.link("share", "notes", "photo"))
    file = read_object(fetch_granted(link), **link["object"]["root"])
    require(files.content_of(file) == LARGE, "Ada's link gives her file")
    repo.sync()
    id, text = files.share(repo, "photo")
    ada.run("fetch", text, "-o", "fetched")
    require(ada.take("fetched") == LARGE, "Ada fetches by our link")
    repo.decide(("Withdraw", id))
    with refused(8):
        fetch_granted(from_text("file", "FileLink", text))
    token = payload(from_text("overlay", "OverlayToken", ada.link("repo", "token", "notes")), "V1")
    require(token["keys"] == repo.ticket["overlay"], "the token holds the overlay's keys")


def a_revocation_is_followed(ada: Lofleet, repo: Repository) -> None:
    """Bo shares the connection, which acts for whoever entered last."""
    key = Key()
    ticket = files.open_link(key, ada.link("repo", "invite", "notes", key.public.hex()))
    bo = Repository(repo.connection, key, ticket)
    files.put(bo, "farewell", SMALL)
    repo.enter()
    late = repo.seal([repo.draft(b"under the old key")])
    ada.run("repo", "revoke", "notes", key.public.hex())
    with refused(29):
        repo.send(late)
    with refused(27):
        bo.enter()
    repo.enter()
    require(repo.group.latest_key() not in bo.group.keys.values(), "Ada has made a new key")
    require(files.get(repo, "farewell") == SMALL, "what she had seen of Bo's work stays")
    files.put(repo, "revoked", SMALL)
    require(ada.get("notes", "revoked") == SMALL, "Ada reads a file from after the revocation")


def a_compaction_is_followed(ada: Lofleet, repo: Repository) -> None:
    late = repo.draft(b"made before the compaction")
    ada.run("repo", "compact", "notes")
    repo.publish(late)
    for reader in (repo, Repository(repo.connection, repo.me, repo.ticket | {"keys": []})):
        require(files.get(reader, "photo") == LARGE, "files outlast the compaction")
        require(reader.changes()[-1]["ops"] == late["body"][1], "so does a late change")
        id, edit = document(reader)
        require(payload(edit, "Compacted")["carrier"] == id, "the document is folded")
        files.put(reader, "compacted", content := os.urandom(8))
        require(ada.get("notes", "compacted") == content, "Ada reads what follows it")
    repo.sync()


def lofleet_joins_its_repository(ada: Lofleet, repo: Repository) -> None:
    own, key = create(repo.connection, repo.me), Key()
    files.put(own, "welcome", SMALL)
    own.invite(key.public)
    bo = Repository(repo.connection, key, own.ticket)
    files.put(bo, "seen", SMALL)
    seen = bo.heads()
    files.put(bo, "unseen", SMALL)
    own.enter()
    own.decide(("Restrict", {"member": bo.group.signer.public, "role": None}), heads=seen)
    own.invite(ada.user())
    ada.run("repo", "join", files.seal_link(own, "ours", ada.user()))
    listed = ada.run("ls", "ours")
    require(ada.get("ours", "welcome") == ada.get("ours", "seen"), "Ada unwraps the first key")
    require("unseen" not in listed and not files.versions(own, "unseen"), "the rest is cut off")
    ada.put("ours", "thanks", b"Thank you.")
    own.sync()
    require(files.get(own, "thanks") == b"Thank you.", "Ada writes to it")


def devices_act_for_their_user(ada: Lofleet, repo: Repository) -> None:
    key_file = (ada.folder / "ada" / "key").read_text().strip()
    seed, password = from_text("secret-key", "KeyFile", key_file)["seed"], "runner beans"
    (ada.folder / "password").write_text(password)
    ada.run("device", "setup", "--password-file", "password")
    ada.put("notes", "delegated", SMALL)
    repo.sync()
    [head] = (repo.commits[id] for id in repo.heads())
    is_device = head["signer"] != repo.group.member(ada.user())
    require(is_device and head["author"] == ada.user(), "a device signs for Ada")

    code = from_text("device", "PairingCode", ada.link("device", "code"))
    user, device = open_vault(code["vault"], password), Key()
    require(user.seed == seed, "the vault holds Ada's key")
    url, broker = code["broker"]["url"], code["broker"]["key"]
    with dial(url) as first, dial(url) as second:
        own, paired = Connection(first, url, broker), Connection(second, url, broker)
        own.login(user.public, user)
        sig = user.sign(domain("Lofleet device change v1") + own.binding + device.public + b"\1")
        change = {"device": device.public, "is_added": True, "sig": sig}
        consent = device.sign(domain("Lofleet device consent v2") + user.public)
        own.account("Enrol", {"change": change, "consent": consent})
        paired.login(user.public, device)
        changes = open_user_repository(paired, user).changes()
    entries = dict(dec("Entry", change["ops"]) for change in changes)
    require(entries.keys() == {"Device", "Devices", "Login", "Repository"}, "her entries read")
    named, consent, sig = entries["Device"].values()
    verify(named["key"], domain("Lofleet device name v2") + consent + named["name"].encode(), sig)


STEPS = [
    reads_what_lofleet_wrote,
    lofleet_reads_what_it_wrote,
    runs_merges_and_large_bodies_cross,
    requests_are_answered_as_listed,
    plain_topics_work,
    blocks_cross_http,
    file_links_work_both_ways,
    a_revocation_is_followed,
    a_compaction_is_followed,
    lofleet_joins_its_repository,
    devices_act_for_their_user,
]


def exercise(ada: Lofleet) -> None:
    me = Key()
    ada.run("login", ada.link("admin", "invite", "ada"))
    invitation = from_text("invite", "Invitation", ada.link("admin", "invite", "python"))
    url, broker = invitation["urls"][0], invitation["broker"]
    with dial(url) as stranger, refused(8):
        Connection(stranger, url, broker).login(me.public, me)
    with dial(url) as websocket:
        connection = Connection(websocket, url, broker)
        connection.login(me.public, me, invitation["code"])
        ada.run("repo", "create", "notes")
        ticket = files.open_link(me, ada.link("repo", "invite", "notes", me.public.hex()))
        repo = Repository(connection, me, ticket)
        for step in STEPS:
            step(ada, repo)
            print("ok", step.__name__, flush=True)


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        ada = Lofleet(Path(sys.argv[1]).resolve(), Path(folder))
        with ada.broker():
            exercise(ada)


if __name__ == "__main__":
    main()
