"""A `Repository`, read and written by the rules of docs/repositories.md.

It knows only the branch `main`, as that starts out. It stops at whatever is invalid, where a real
replica would ignore it.
"""

import os
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from client_broker import START, Connection, Refused
from client_codec import Struct, dec, enc, payload, require
from client_crypto import (
    KIB,
    Builder,
    Key,
    block_id,
    derive,
    domain,
    event_id,
    keyed,
    read_object,
    siv,
    siv_open,
    verify,
)
from client_group import Group, key_id

DECISIONS, COMMITS = b"\1" + bytes(31), bytes(31) + b"\x80"
EVENT, RUN = domain("Lofleet event v2"), "Lofleet commits v2"


def commit_id(author: bytes, commit: Struct) -> bytes:
    return derive("Lofleet commit id v2", author + enc("Commit", commit))


def needs_of(run: Sequence[Struct]) -> list[Struct]:
    objects = [(file, False) for it in run for file in it["files"]]
    objects += [(it["body"][1], True) for it in run if it["body"][0] == "Object"]
    needs = sorted({(it["root"]["id"], it["expiry"], is_body) for it, is_body in objects})
    return [{"id": id, "expiry": expiry, "is_body": is_body} for id, expiry, is_body in needs]


class Repository:
    def __init__(
        self, connection: Connection, me: Key, ticket: Struct, founding: Any = None
    ) -> None:
        self.connection, self.me, self.ticket = connection, me, ticket
        self.overlay: bytes = ticket["overlay"]["id"]
        self.group = Group(ticket["secret"], me)
        self.cursors = {DECISIONS: START, COMMITS: START}
        self.blocks: dict[bytes, Struct] = {}
        # Each has its author, signer, event and body too, and comes after its parents.
        self.commits: dict[bytes, Struct] = {}
        for key in ticket["keys"]:
            self.group.learn(key_id(key), key)
        join: Struct = {"secret": ticket["overlay"]["secret"], "repo": None, "peers": []}
        self.request("OverlayJoin", join)
        if founding:
            with suppress(Refused):
                self.enter()
            self.request("Decide", {"decisions": [founding]})
        self.enter()

    def request(self, name: str, request: Any) -> Any:
        return self.connection.request(self.overlay, name, request)

    def enter(self) -> None:
        """Has the connection act for this member, and syncs."""
        signer, passes = self.group.signer, {}
        bearers = {"pass": self.connection.client, "broker_pass": self.connection.broker}
        for name, bearer in bearers.items():
            sig = signer.sign(domain("Lofleet pass v2") + self.overlay + signer.public + bearer)
            who = {"member": signer.public, "signer": signer.public, "voucher": None}
            passes[name] = who | {"bearer": bearer, "sig": sig}
        self.request("Enter", passes)
        self.sync()

    def sync(self) -> None:
        for topic, take in [(DECISIONS, self.group.add), (COMMITS, self.open_run)]:
            after = self.cursors[topic]
            events, self.cursors[topic] = self.connection.follow(self.overlay, topic, after)
            for event in events:
                take(event)
        require(next(iter(self.group.decisions)) == self.overlay, "the overlay has its name")

    def fetch(self, ref: Struct) -> bytes:
        if ref["id"] not in self.blocks:
            get = {"id": ref["id"], "include_children": True, "topic": None}
            self.blocks.update((block_id(it), it) for it in self.request("BlockGet", get))
        return read_object(self.blocks, **ref)

    def open_run(self, event: Any) -> None:
        signed = payload(event, "V2")
        content, signer = signed["content"], signed["content"]["signer"]
        verify(signer, EVENT + enc("EventV2", content), signed["sig"])
        member = self.group.names[signer][0]
        author, key = self.group.names[member][1], self.group.keys[content["key"]]
        run = dec("Run", siv_open(RUN, key, member + signer, content["sealed"]))
        require(content["needs"] == needs_of(run), "an event lists its needs")
        previous: list[bytes] = []
        for commit in run:
            commit["parents"] += previous
            previous = [id := commit_id(author, commit)]
            form, body = commit["body"]
            ops = body if form == "Inline" else self.fetch(body["root"])
            more = {"id": id, "author": author, "signer": signer, "event": event_id(event)}
            self.commits[id] = commit | more | {"ops": ops}

    def parts(self) -> list[Struct]:
        """Those of the latest compaction, which has taken in the others."""
        events = [id for it in self.group.acts("Compact")[-1:] for id in it]
        bodies = {it["event"]: it["ops"] for it in self.commits.values()}
        return [dec("Part", bodies[id]) for id in events]

    def counted(self) -> list[Struct]:
        """The commits that count, and that no compaction covers."""
        covered = {mark for part in self.parts() for mark in part["covered"]}
        live = [it for it in self.commits.values() if it["id"][:8] not in covered]
        ids = self.group.listed()
        for it in reversed(live):
            may_write = self.group.role(it["signer"]) in ("Writer", "Owner")
            if it["kind"] != "Part" and (may_write or it["id"] in ids):
                ids.update([it["id"], *it["parents"]])
        require(all(id in self.commits or id[:8] in covered for id in ids), "no parent is missing")
        return [it for it in live if it["id"] in ids]

    def heads(self) -> list[bytes]:
        counted = self.counted()
        ids = {it["id"] for it in counted + [it for part in self.parts() for it in part["heads"]]}
        return sorted(ids - {id for it in counted for id in it["parents"]})

    def changes(self) -> list[Struct]:
        """Each has an `id`, an `author`, `unix_millis` and `ops`."""
        retained = [it for part in self.parts() for it in part["retained"]]
        return retained + [it for it in self.counted() if it["kind"] == "Change"]

    def decide(
        self, act: Any, subject: Any = "Nothing", heads: Sequence[bytes] = (), names: Any = None
    ) -> None:
        note = {"subject": subject, "heads": heads} if heads or subject != "Nothing" else None
        self.request("Decide", {"decisions": [self.group.decide(act, names, note)]})
        self.sync()

    def provide_key(self) -> None:
        self.sync()
        if share := self.group.lacking_share():
            self.decide(("Key", share))

    def invite(self, user: bytes) -> None:
        grant = {"member": self.group.member(user), "role": "Writer", "invitation": None}
        self.decide(("Grant", grant), names=("User", user))
        self.provide_key()

    def draft(self, ops: bytes, files: Sequence[Struct] = ()) -> Struct:
        """A change on the heads that were last read."""
        body: Any = ("Inline", ops)
        if len(ops) > 64 * KIB:
            root = Builder(os.urandom(32), self.blocks).body(ops)
            body = ("Object", {"root": root, "expiry": None})
        return {
            "kind": "Change",
            "branch": None,
            "unix_millis": time.time_ns() // 10**6,
            "nonce": secrets.randbits(32),
            "parents": self.heads(),
            "origin": None,
            "files": files,
            "body": body,
        }

    def seal(self, run: Sequence[Struct]) -> Any:
        """Each commit after the first gets the one before as its parent."""
        key, signer = self.group.latest_key(), self.group.signer
        plain = enc("Run", [run[0], *(it | {"parents": []} for it in run[1:])])
        content = {
            "signer": signer.public,
            "key": key_id(key),
            "needs": needs_of(run),
            "replaces": [],
            "sealed": siv(RUN, key, signer.public * 2, plain),
        }
        return ("V2", {"content": content, "sig": signer.sign(EVENT + enc("EventV2", content))})

    def upload(self, ids: Sequence[bytes]) -> None:
        for id in ids:
            self.upload(self.blocks[id]["children"])
        for id in payload(self.request("BlocksMissing", {"ids": ids}), "Ids") if ids else []:
            self.request("BlockPut", {"block": self.blocks[id]})

    def send(self, event: Any) -> None:
        known = self.cursors[DECISIONS]["position"]
        self.request("Publish", {"event": event, "known_decisions": known, "lacks_files": False})

    def publish(self, *run: Struct) -> None:
        self.provide_key()
        self.upload([need["id"] for need in needs_of(run)])
        self.send(self.seal(run))
        self.sync()


def found_alone(secret: bytes, me: Key) -> Any:
    founder = {"user": me.public, "role": "Owner", "devices": {"kept": [], "removed": []}}
    return Group(secret, me).found([founder])


def new_ticket(id: bytes, secret: bytes, overlay: Struct) -> Struct:
    unknown: Struct = {"name": "", "parent": None, "keys": [], "brokers": [], "peers": []}
    return unknown | {"id": id, "secret": secret, "overlay": overlay}


def create(connection: Connection, me: Key) -> Repository:
    secret = os.urandom(32)
    founding = found_alone(secret, me)
    overlay = {"id": event_id(founding), "secret": derive("Lofleet overlay secret v2", secret)}
    repo = Repository(connection, me, new_ticket(overlay["id"], secret, overlay), founding)
    repo.provide_key()
    return repo


def open_user_repository(connection: Connection, user: Key) -> Repository:
    root = derive("Lofleet user repository v1", user.seed)
    id = Key(derive("Lofleet epoch seeds v1", root + b"key")).public
    first = derive("Lofleet epoch secret v1", derive("Lofleet epoch seeds v1", root + b"writer"))
    old_id = keyed(derive("LoFiRe OverlayId BLAKE3 key", first), id)
    old_seed = derive(
        "Lofleet overlay key v1", old_id + derive("LoFiRe Overlay BLAKE3 key", id + first)
    )
    secret = derive("Lofleet upgraded secret v2", first)
    name = event_id(found_alone(secret, user))
    overlay = {"id": name, "secret": derive("Lofleet successor secret v2", old_seed + name)}
    return Repository(connection, user, new_ticket(id, secret, overlay))
