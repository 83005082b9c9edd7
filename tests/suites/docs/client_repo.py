"""A `Repository`, read and written by the rules of docs/repositories.md.

It stops at whatever is invalid, where a real replica would ignore it, and at concurrent forks.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from client_broker import Connection
from client_codec import Struct, dec, enc, payload, require
from client_crypto import (
    KIB,
    Builder,
    Key,
    block_id,
    derive,
    digest,
    domain,
    read_object,
    verify,
    xchacha_open,
    xchacha_seal,
)

MAIN = PERMANENT_GUARD = bytes(32)
ROOT_RIGHTS = {
    "Reader": ["Ack"],
    "Writer": ["Ack"],
    "Owner": ["Repository", "AddBranch", "RemoveBranch", "AddMembers", "EndOfBranch", "Ack"],
}


class Epoch:
    def __init__(self, repo: bytes, keys: Struct, writer: bytes | None) -> None:
        self.repo, self.keys, self.writer = repo, keys, writer
        self.material: bytes = repo + keys["secret"]
        check = derive("Lofleet epoch check v1", keys["secret"])
        self.id = derive("Lofleet epoch id v1", keys["charter"] + check)
        self.convergence = derive("LoFiRe Data BLAKE3 key", self.material)
        self.chunker = derive("Lofleet v1 chunker key", self.material)
        self.root_topic = Key(derive("Lofleet root topic v1", keys["secret"] + keys["charter"]))
        secret = derive("LoFiRe Root Branch secret", self.material)
        self.root = Branch(
            self, repo, self.root_topic.public, secret, {"id": self.id, "key": check}
        )

    def topic(self, branch: bytes) -> Key:
        if branch == self.repo:
            return self.root_topic
        require(self.writer, "a writer has the writers' secret")
        return Key(derive("Lofleet topic v1", (self.writer or b"") + branch))


@dataclass
class Commit:
    ref: Struct
    content: Struct
    metadata: Struct
    user: bytes
    kind: str
    body: Struct
    # Each user and type that is allowed after it.
    rights: set[tuple[bytes, str]] = field(default_factory=set)

    @property
    def parents(self) -> list[bytes]:
        return [parent["id"] for parent in self.content["deps"] + self.content["acks"]]


@dataclass
class Branch:
    """One topic: a root branch, or one definition of another."""

    epoch: Epoch
    id: bytes
    topic: bytes
    secret: bytes
    definition: Struct
    lineage: Struct = field(default_factory=dict)
    # Each comes after its parents.
    commits: dict[bytes, Commit] = field(default_factory=dict)
    events_read: int = 0

    @property
    def event_key(self) -> bytes:
        material = self.epoch.material + self.id + self.secret
        return derive("Lofleet v1 event XChaCha20-Poly1305 key", material)

    def heads(self) -> list[Commit]:
        followed = {parent for commit in self.commits.values() for parent in commit.parents}
        return [commit for id, commit in self.commits.items() if id not in followed]

    def bodies(self, kind: str) -> list[Struct]:
        return [commit.body for commit in self.commits.values() if commit.kind == kind]

    def reached(self, heads: list[bytes]) -> list[Commit]:
        ids = set(heads)
        for id in reversed(self.commits):
            ids.update(self.commits[id].parents if id in ids else [])
        return [commit for id, commit in self.commits.items() if id in ids]

    def apply(self, commit: Commit) -> None:
        """Checks the commit's rights, but no floors or ranks."""
        is_root = self is self.epoch.root
        commit.rights = {right for id in commit.parents for right in self.commits[id].rights}
        require((commit.kind == "Branch") == (not commit.parents), "a definition comes first")
        members = commit.body.get("members", [])
        if commit.kind == "Branch" and is_root:
            charter = dec("RootStart", commit.body["metadata"])["charter"]
            require(
                digest(enc("Charter", charter)) == self.epoch.keys["charter"], "it is chartered"
            )
            require(commit.content["author"] == charter["key"], "the charter's key signs")
            members = [member(user, seat["role"]) for user, seat in charter["seats"].items()]
        elif commit.kind == "Branch":
            require(commit.content["body"] == self.definition, "it is this branch's definition")
            require(commit.user == self.id, "the branch key signs")
        elif (commit.user, commit.kind) != (self.id, "Snapshot"):
            require((commit.user, commit.kind) in commit.rights, "the author has the right")
        for it in members:
            dec("Admission", it["metadata"])
            commit.rights.update((it["id"], kind) for kind in it["commit_types"])
        self.commits[commit.ref["id"]] = commit


def member(
    user: bytes, role: str, types: Sequence[str] = (), envelopes: Sequence[Struct] = ()
) -> Struct:
    """An entry for a root branch, or with `types` for another."""
    admission = {
        "role": role,
        "floor": 0,
        "is_invitation": bool(envelopes),
        "envelopes": envelopes,
        "note": b"",
    }
    metadata = enc("Admission", admission)
    return {"id": user, "commit_types": types or ROOT_RIGHTS[role], "metadata": metadata}


class Repository:
    def __init__(self, connection: Connection, me: Key, ticket: Struct) -> None:
        self.connection, self.me, self.ticket = connection, me, ticket
        self.epochs: dict[bytes, Epoch] = {}
        self.branches: dict[bytes, Branch] = {}
        self.blocks: dict[bytes, Struct] = {}
        # The current definition of `main`, and then those that it continues.
        self.line: list[Branch] = []
        for access in ticket["access"]:
            self.learn(access["keys"], access["writer"])
        self.request(
            "OverlayJoin", {"secret": ticket["overlay"]["secret"], "repo": None, "peers": []}
        )

    def request(self, name: str, request: Any) -> Any:
        return self.connection.request(self.ticket["overlay"]["id"], name, request)

    def learn(self, keys: Struct, writer: bytes | None) -> Epoch:
        epoch = Epoch(self.ticket["id"], keys, writer)
        return self.epochs.setdefault(epoch.id, epoch)

    def fetch(self, ref: Struct, convergence: bytes | None) -> Any:
        if ref["id"] not in self.blocks:
            get = {"id": ref["id"], "include_children": True, "topic": None}
            self.blocks.update((block_id(it), it) for it in self.request("BlockGet", get))
        return read_object(self.blocks, ref, convergence)

    def open_event(self, branch: Branch, event: Struct) -> Commit:
        carried, convergence = event["content"], branch.epoch.convergence
        verify(branch.topic, domain("Lofleet event v1") + enc("EventV1", carried), event["sig"])
        inline = {block_id(block): block for block in carried["blocks"]}
        self.blocks.update(inline)
        id = next(iter(inline))
        ref = {"id": id, "key": xchacha_open(branch.event_key, id, carried["sealed_key"])}
        commit = payload(read_object(inline, ref, convergence), "Commit")
        content = commit["content"]
        require(content["branch"] == branch.definition, "the commit is of this branch")
        require(Builder(convergence).commit(commit) == ref, "its block is canonical")
        user, metadata = content["author"], dec("CommitMetadata", content["metadata"])
        verify(user, enc("CommitContent", content), commit["sig"])
        if delegation := metadata["delegation"]:
            signed = user + delegation["generation"].to_bytes(4, "little")
            verify(delegation["user"], domain("Lofleet delegation v1") + signed, delegation["sig"])
            user = delegation["user"]
        named = inline.keys() | {need["id"] for need in carried["needs"]}
        require(all(it["id"] in named for it in [content["body"], *content["refs"]]), "it is whole")
        kind = metadata["commit_type"]
        body = payload(payload(self.fetch(content["body"], convergence), "Body"), kind)
        return Commit(ref, content, metadata, user, kind, body)

    def read(self, branch: Branch) -> None:
        events = self.connection.read_log(self.ticket["overlay"]["id"], branch.topic)
        waiting = [
            self.open_event(branch, payload(it, "V1")) for it in events[branch.events_read :]
        ]
        branch.events_read = len(events)
        while waiting:
            ready = [it for it in waiting if all(id in branch.commits for id in it.parents)]
            require(ready, "a log has the parents of its commits")
            branch.apply(ready[0])
            waiting.remove(ready[0])

    def read_root(self, epoch: Epoch) -> None:
        """Also learns the epochs that it gives the keys of."""
        self.read(epoch.root)
        for start in epoch.root.bodies("Branch"):
            for keys in dec("RootStart", start["metadata"])["earlier"]:
                self.learn(keys, None)
        members = [it for body in epoch.root.bodies("AddMembers") for it in body["members"]]
        carriers = [dec("Admission", it["metadata"]) for it in members] + self.forks(epoch)
        for envelope in (it for carrier in carriers for it in carrier["envelopes"]):
            if envelope["to"] == self.me.public:
                access = dec(
                    "Access", self.me.unbox(domain("Lofleet envelope v1"), envelope["sealed"])
                )
                learnt = self.learn(access["keys"], access["writer"])
                require(learnt.id == envelope["epoch"], "an envelope is for its epoch")

    def forks(self, epoch: Epoch) -> list[Struct]:
        ends = epoch.root.bodies("EndOfBranch")
        return [dec("Fork", payload(end["fork"], "Encrypted")) for end in ends]

    def define(self, epoch: Epoch, ref: Struct) -> Branch:
        body = payload(payload(self.fetch(ref, epoch.convergence), "Body"), "Branch")
        lineage = dec("Lineage", body["metadata"])
        branch = Branch(epoch, body["id"], body["topic"], body["secret"], ref, lineage)
        return self.branches.setdefault(ref["id"], branch)

    def sync(self) -> None:
        done: set[bytes] = set()
        while unread := self.epochs.keys() - done:
            done.add(id := unread.pop())
            self.read_root(self.epochs[id])
        epoch = self.epochs[self.ticket["genesis"]]
        while True:
            refs = [ref for body in epoch.root.bodies("Repository") for ref in body["branches"]]
            refs += [body["branch"] for body in epoch.root.bodies("AddBranch")]
            named = [self.define(epoch, ref) for ref in refs]
            if not (forks := self.forks(epoch)):
                break
            [fork] = forks
            charter = digest(enc("Charter", fork["charter"]))
            epoch = self.epochs[derive("Lofleet epoch id v1", charter + fork["check"])]
        mains = [it for it in named if it.lineage["policy"]["id"] == MAIN]
        mains.sort(key=lambda it: (-it.lineage["policy"]["revision"], it.definition["id"]))
        self.line = [mains[0]]
        while previous := self.line[-1].lineage["previous"]:
            self.line.append(self.branches[previous])
        for branch in self.line:
            self.read(branch)

    def changes(self) -> list[Struct]:
        """Those of `main`, each as a `Retained` with its id, author, time and ops."""
        commits, heads = list[Commit](), list(self.line[0].commits)
        for branch in self.line:
            commits, heads = branch.reached(heads) + commits, branch.lineage["heads"]
        changes: list[Struct] = []
        for commit in commits:
            if commit.kind == "Snapshot" and commit.user == self.line[-1].id:
                changes += dec("SnapshotPart", commit.body["content"])["retained"]
            elif commit.kind == "Transaction":
                id, millis = (
                    commit.metadata["origin"] or commit.ref["id"],
                    commit.metadata["unix_millis"],
                )
                changes.append(
                    {"id": id, "author": commit.user, "unix_millis": millis, **commit.body}
                )
        return changes

    def seal(
        self,
        branch: Branch,
        body: tuple[str, Struct],
        refs: Sequence[Struct] = (),
        author: Key | None = None,
    ) -> Any:
        """An event on the heads that were last read. The blocks of `refs` must be known."""
        author, builder, heads = (
            author or self.me,
            Builder(branch.epoch.convergence),
            branch.heads(),
        )
        metadata = {
            "commit_type": body[0],
            "unix_millis": time.time_ns() // 10**6,
            "delegation": None,
            "origin": None,
        }
        body_ref = builder.object(("Body", body))
        content = {
            "author": author.public,
            "seq": sum(it.user == author.public for it in branch.commits.values()),
            "branch": branch.definition,
            "deps": [head.ref for head in heads if head.kind != "Snapshot"],
            "acks": [head.ref for head in heads if head.kind == "Snapshot"],
            "refs": refs,
            "metadata": enc("CommitMetadata", metadata),
            "body": body_ref,
            "expiry": None,
        }
        ref = builder.commit(
            {"content": content, "sig": author.sign(enc("CommitContent", content))}
        )
        self.blocks.update(builder.blocks)
        inline = [ref]
        needs = [{"id": it["id"], "expiry": None, "is_body": False} for it in refs]
        if len(enc("ObjectContent", ("Body", body))) <= 64 * KIB:
            inline.append(body_ref)
        else:
            needs.append({"id": body_ref["id"], "expiry": None, "is_body": True})
        if (deps := self.blocks[ref["id"]]["deps"])[0] == "ListObject":
            inline.append(deps[1])
        event = {
            "topic": branch.topic,
            "blocks": [self.blocks[it["id"]] for it in inline],
            "needs": needs,
            "sealed_key": xchacha_seal(branch.event_key, ref["id"], ref["key"]),
        }
        sig = branch.epoch.topic(branch.id).sign(domain("Lofleet event v1") + enc("EventV1", event))
        return ("V1", {"content": event, "sig": sig})

    def upload(self, ids: Sequence[bytes]) -> None:
        for id in ids:
            self.upload(self.blocks[id]["children"])
        for id in payload(self.request("BlocksMissing", {"ids": ids}), "Ids") if ids else []:
            self.request("BlockPut", {"block": self.blocks[id]})

    def publish(self, branch: Branch, event: Any) -> None:
        key = PERMANENT_GUARD
        if branch is not branch.epoch.root:
            [start] = branch.epoch.root.bodies("Branch")
            key = dec("RootStart", start["metadata"])["charter"]["steward"]
        self.request("Guard", {"guards": [{"topic": branch.topic, "key": key, "retirement": None}]})
        self.upload([need["id"] for need in event[1]["content"]["needs"]])
        payload(self.request("Event", event), "Cursor")
        self.read(branch)

    def commit(self, branch: Branch, kind: str, body: Struct, refs: Sequence[Struct] = ()) -> None:
        self.publish(branch, self.seal(branch, (kind, body), refs))
