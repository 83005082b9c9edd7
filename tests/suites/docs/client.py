"""A second client, which shows that the manual is enough to write one.

    python3 client.py LOFLEET_BINARY

It starts a broker, and exchanges repositories with Ada, who uses the real program. It shares no
code with that, and needs the packages in tests/tools/client.txt.
"""

import json
import random
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

# The imports below would otherwise leave a __pycache__ in the source tree.
# ruff: noqa: E402
sys.dont_write_bytecode = True

import client_files as files
import mmh3
from client_broker import TIMEOUT_SECONDS, Connection, Refused, dial, fetch_granted
from client_codec import Invalid, dec, enc, payload, require
from client_crypto import Key, block_id, derive, digest, domain, from_text, open_vault, read_object
from client_owner import create, first_ticket, invite_writer
from client_repo import Repository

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
    edit = dec("DocEdit", repo.changes()[-1]["ops"].removeprefix(domain("lofleet/doc")))
    require(edit["name"] == "plan" and b"crop" in edit["change"], "the document's edit decodes")


def lofleet_reads_what_it_wrote(ada: Lofleet, repo: Repository) -> None:
    for name, content in [("beans", b"Sow them in June.\n"), ("reply", LARGE[::-1])]:
        files.put(repo, name, content)
        require(ada.get("notes", name) == content, f"Ada reads {name}")
    latest = json.loads(ada.run("log", "notes", "beans", "--json"))[0]
    require(latest["author"] == repo.me.public.hex(), "Ada sees who wrote it")
    require(latest["commit"] == files.versions(repo, "beans")[-1]["id"].hex(), "the ids agree")


def many_parents_and_large_bodies_cross(ada: Lofleet, repo: Repository) -> None:
    main = repo.line[0]

    def diverge() -> None:
        all_ops = [LARGE, *(bytes([n]) for n in range(9))]
        for event in [repo.seal(main, ("Transaction", {"ops": ops})) for ops in all_ops]:
            repo.publish(main, event)
        require(len(main.heads()) == 10, "the commits are concurrent")

    diverge()
    files.put(repo, "merged", SMALL)
    require(ada.get("notes", "merged") == SMALL, "Ada takes a commit with a list of parents")
    diverge()
    ada.run("sync", "notes")
    ada.put("notes", "merged", b"by Ada")
    repo.sync()
    require([len(head.parents) for head in main.heads()] == [10], "Ada makes one too")


def requests_are_answered_as_listed(ada: Lofleet, repo: Repository) -> None:
    main, absent = repo.line[0], digest(b"absent")
    [head] = [commit.ref["id"] for commit in main.heads()]
    require(payload(repo.request("OverlayStatus", {}), "Status")["joined"], "it has joined")
    repo.request("BranchHeads", {"topic": main.topic, "known_heads": []})
    [pushed] = repo.connection.pushed
    require(block_id(payload(pushed, "V1")["content"]["blocks"][0]) == head, "the head is pushed")
    require(repo.request("Event", pushed)[1] == repo.connection.logs[main.topic].cursor, "it stays")

    first, bits = next(iter(main.commits)), 0
    a, b = (mmh3.hash128(first, seed, signed=False) for seed in (0, 32))
    for i in range(7):
        bits |= 1 << (a + i * b) % 8000
    known = {"k": 7, "bits": bits.to_bytes(1000, "little")}
    blocks = repo.request(
        "BranchSync", {"heads": [head], "known_heads": [], "known_commits": known}
    )
    require(main.commits.keys() - map(block_id, blocks) == {first}, "a sync heeds the filter")

    root = files.shown(repo, "beans")["content"]["object"]["root"]
    for name in ("ObjectPin", "ObjectUnpin"):
        repo.request(name, {"id": root["id"]})
    copy = repo.request("ObjectCopy", {"id": root["id"], "expiry": 2**31})
    copied = root | {"id": payload(copy, "ObjectId")}
    require(repo.fetch(copied, None) == repo.fetch(root, None), "a copy has the same key")
    repo.request("ObjectDel", {"id": copied["id"]})
    waiting = repo.request("Waiting", {"ids": [root["id"]], "is_asking": False})
    require(payload(waiting, "Waiting")["objects"] == [], "nothing waits for a radio")
    require(repo.request("Reach", {"logs": []}) == ("Reach", []), "there are no peers")

    with refused(9):
        repo.connection.request(absent, "OverlayConnect", {})
    with refused(12):
        repo.request("BlockGet", {"id": absent, "include_children": False, "topic": None})
    with refused(15):
        repo.request("Event", repo.seal(main, ("Ack", {}), [{"id": absent, "key": absent}]))
    with refused(21):
        repo.request("Follow", {"topic": main.topic, "after": {"position": 1, "hash": absent}})


def guards_retire(ada: Lofleet, repo: Repository) -> None:
    key, topic = Key(), Key().public
    guard = {"topic": topic, "key": key.public, "retirement": None}
    repo.request("Guard", {"guards": [guard]})
    with refused(5):
        repo.request("Retire", {"guards": [guard | {"retirement": key.sign(b"something else")}]})
    sig = key.sign(domain("Lofleet retirement v1") + repo.ticket["overlay"]["id"] + topic)
    repo.request("Retire", {"guards": [guard | {"retirement": sig}]})


def blocks_cross_http(ada: Lofleet, repo: Repository) -> None:
    id, token = files.build(repo, b"over HTTP")["id"], repo.connection.token
    path = f"/v0/overlays/{repo.ticket['overlay']['id'].hex()}/blocks/{id.hex()}"
    block = enc("Block", repo.blocks[id])
    require(http(ada.port, "GET", path, token)[0] == 404, "the block is new")
    require(http(ada.port, "PUT", path, token, block)[0] == 201, "it is stored")
    require(http(ada.port, "GET", path, token) == (200, block), "it comes back")


def file_links_work_both_ways(ada: Lofleet, repo: Repository) -> None:
    link = from_text("file", "FileLink", ada.link("share", "notes", "photo"))
    blocks = fetch_granted(link["brokers"][0]["url"], link["grant"])
    file = payload(read_object(blocks, link["object"]["root"], None), "File")
    require(file["content"] == LARGE, "Ada's link gives her file")
    ada.run("fetch", files.share(repo, "photo", minutes=10), "-o", "fetched")
    require(ada.take("fetched") == LARGE, "Ada fetches by our link")
    with refused(8):
        expired = from_text("file", "FileLink", files.share(repo, "photo", minutes=0))
        fetch_granted(repo.connection.url, expired["grant"])
    token = from_text("overlay", "OverlayToken", ada.link("repo", "token", "notes"))
    require(token == repo.ticket["overlay"], "the token holds the overlay's keys")


def forks_are_followed(ada: Lofleet, repo: Repository) -> None:
    leaver = Key().public.hex()
    ada.run("repo", "invite", "notes", leaver)
    for args in (["revoke", "notes", leaver], ["sharing", "notes", "off"], ["compact", "notes"]):
        before = repo.line[0].topic
        ada.run("repo", *args)
        repo.sync()
        require(repo.line[0].topic != before, f"{args[0]} gives a new topic")
        require(files.get(repo, "photo") == LARGE, f"files outlast {args[0]}")
        files.put(repo, args[0], SMALL)
        require(ada.get("notes", args[0]) == SMALL, f"Ada reads a file from after {args[0]}")
    require((len(repo.epochs), len(repo.line)) == (3, 1), "the third epoch opens with snapshots")
    [fork] = repo.forks(repo.epochs[repo.ticket["genesis"]])
    seat = {"role": "Writer", "rank": 2**32 - 1, "floor": 0}
    require(fork["charter"]["seats"][repo.me.public] == seat, "the revocation keeps our seat")
    require(fork["charter"]["removed"] == [bytes.fromhex(leaver)], "it names who left")


def lofleet_joins_its_repository(ada: Lofleet, repo: Repository) -> None:
    own = create(repo.connection, repo.me)
    files.put(own, "welcome", SMALL)
    ada.run(
        "repo", "join", files.seal_link(own, "ours", ada.user(), invite_writer(own, ada.user()))
    )
    require(ada.get("ours", "welcome") == SMALL, "Ada reads our repository")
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
    [head] = repo.line[0].heads()
    require(head.content["author"] != head.user == ada.user(), "a working key signs for Ada")

    code = from_text("device", "PairingCode", ada.link("device", "code"))
    user, device = open_vault(code["vault"], password), Key()
    require(user.seed == seed, "the vault holds Ada's key")
    url, broker = code["broker"]["url"], code["broker"]["key"]
    with dial(url) as first, dial(url) as second:
        own, paired = Connection(first, url, broker), Connection(second, url, broker)
        own.login(user.public, user)
        sig = user.sign(domain("Lofleet device change v1") + own.binding + device.public + b"\1")
        own.account("Device", {"device": device.public, "is_added": True, "sig": sig})
        paired.login(user.public, device)
        root = derive("Lofleet user repository v1", seed)
        key, steward, writer = (
            derive("Lofleet epoch seeds v1", root + name)
            for name in (b"key", b"steward", b"writer")
        )
        users = Repository(
            paired, user, first_ticket(user.public, Key(key), Key(steward), writer)[0]
        )
        users.sync()
    kinds = {dec("Entry", change["ops"])[0] for change in users.changes()}
    require(kinds == {"Device", "WorkingKey", "Login", "Repository"}, "the user repository reads")


STEPS = [
    reads_what_lofleet_wrote,
    lofleet_reads_what_it_wrote,
    many_parents_and_large_bodies_cross,
    requests_are_answered_as_listed,
    guards_retire,
    blocks_cross_http,
    file_links_work_both_ways,
    forks_are_followed,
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
