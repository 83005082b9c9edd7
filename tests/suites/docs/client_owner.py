"""What an owner does: making a repository, and inviting a writer."""

import os

from client_broker import Connection
from client_codec import Struct, enc
from client_crypto import Builder, Key, box, derive, digest, domain, keyed
from client_repo import MAIN, Epoch, Repository, member

U32_MAX = 2**32 - 1


def definition(id: bytes, topic: bytes, secret: bytes, owner: Struct, metadata: bytes) -> Struct:
    rules = {"quorum": {}, "ack_delay": ("Minutes", 10), "tags": b"", "metadata": metadata}
    return {"id": id, "topic": topic, "secret": secret, "members": [owner], **rules}


def first_ticket(owner: bytes, key: Key, steward: Key, writer: bytes) -> tuple[Struct, Struct]:
    """The ticket and the charter of a new repository."""
    charter = {
        "key": key.public,
        "steward": steward.public,
        "author": owner,
        "generation": U32_MAX,
        "parents": [],
        "seats": {owner: {"role": "Owner", "rank": 0, "floor": 0}},
        "removed": [],
        "compactions": 0,
    }
    secret = derive("Lofleet epoch secret v1", writer)
    keys = {"charter": digest(enc("Charter", charter)), "secret": secret}
    overlay = {
        "id": keyed(derive("LoFiRe OverlayId BLAKE3 key", secret), key.public),
        "secret": derive("LoFiRe Overlay BLAKE3 key", key.public + secret),
    }
    ticket = {
        "id": key.public,
        "name": "",
        "parent": None,
        "overlay": overlay,
        "genesis": Epoch(key.public, keys, writer).id,
        "access": [{"keys": keys, "writer": writer, "stewards": []}],
        "brokers": [],
        "peers": [],
    }
    return ticket, charter


def create(connection: Connection, me: Key) -> Repository:
    key, main_key = Key(), Key()
    ticket, charter = first_ticket(me.public, key, Key(), os.urandom(32))
    repo = Repository(connection, me, ticket)
    epoch = repo.epochs[ticket["genesis"]]
    root, start = epoch.root, enc("RootStart", {"charter": charter, "earlier": []})
    body = definition(key.public, root.topic, root.secret, member(me.public, "Owner"), start)
    repo.publish(root, repo.seal(root, ("Branch", body), author=key))

    policy = {"id": MAIN, "revision": 0, "name": "main", "metadata": b""}
    policy.update(is_open=True, allows_sharing=True)
    lineage = enc("Lineage", {"policy": policy, "previous": None, "heads": [], "snapshots": 0})
    owner = member(me.public, "Reader", ["AddMembers", "Transaction", "Snapshot", "Ack"])
    topic = epoch.topic(main_key.public).public
    body = definition(main_key.public, topic, os.urandom(32), owner, lineage)
    builder = Builder(epoch.convergence)
    ref = builder.object(("Body", ("Branch", body)))
    repo.blocks.update(builder.blocks)
    listing = {"id": key.public, "branches": [ref], "allow_ext_requests": True, "metadata": b""}
    repo.commit(root, "Repository", listing, [ref])
    main = repo.define(epoch, ref)
    repo.publish(main, repo.seal(main, ("Branch", body), author=main_key))
    repo.sync()
    return repo


def invite_writer(repo: Repository, user: bytes) -> Struct:
    """Gives the `Access` for their link."""
    main, unchanged = repo.line[0], {"quorum": None, "ack_delay": None}
    access: Struct = {"keys": main.epoch.keys, "writer": main.epoch.writer, "stewards": []}
    sealed = box(user, domain("Lofleet envelope v1"), enc("Access", access))
    seated = member(user, "Writer", (), [{"epoch": main.epoch.id, "to": user, "sealed": sealed}])
    repo.commit(main.epoch.root, "AddMembers", {"members": [seated], **unchanged})
    granted = member(user, "Reader", ["Transaction", "Ack"])
    repo.commit(main, "AddMembers", {"members": [granted], **unchanged})
    return access
