"""Named files and links, on top of a `Repository`."""

import os
import time

from client_codec import Struct, dec, enc, payload, require
from client_crypto import Builder, Key, box, derive, digest, domain, from_text, to_text, verify
from client_repo import Repository

FILES = domain("lofleet/files")
LINK = domain("Lofleet link v1")
EPOCH_UNIX_SECONDS = 1_645_568_520


def versions(repo: Repository, name: str) -> list[Struct]:
    """Those that nothing replaces, each with its change's fields. The one to show is last."""
    edits = [
        change | edit
        for change in repo.changes()
        if change["ops"].startswith(FILES)
        for edit in dec("Edits", change["ops"].removeprefix(FILES))[1]
        if edit["name"] == name
    ]
    replaced = {id for edit in edits for id in edit["replaces"]}
    current = [it for it in edits if it["id"] not in replaced and it["item"] != "Removed"]
    return sorted(current, key=lambda it: (it["unix_millis"], it["id"]))


def shown(repo: Repository, name: str) -> Struct:
    return dict(payload(versions(repo, name)[-1]["item"], "File"))


def content_of(file: bytes) -> bytes:
    return bytes(payload(dec("ObjectContent", file), "File")["content"])


def get(repo: Repository, name: str) -> bytes:
    item = shown(repo, name)
    content = content_of(repo.fetch(item["content"]["object"]["root"]))
    require(len(content) == item["content"]["length"], f"{name} has its length")
    require(digest(content) == item["hash"], f"{name} has its hash")
    return content


def build(repo: Repository, content: bytes) -> Struct:
    material = repo.ticket["id"] + repo.group.latest_key()
    builder = Builder(derive("LoFiRe Data BLAKE3 key", material), repo.blocks)
    return builder.file(derive("Lofleet v1 chunker key", material), content)


def put(repo: Repository, name: str, content: bytes) -> None:
    file = {"root": build(repo, content), "expiry": None}
    item = {
        "content": {"object": file, "length": len(content)},
        "hash": digest(content),
        "is_executable": False,
        "modified_unix_nanos": time.time_ns(),
    }
    replaces = [version["id"] for version in versions(repo, name)]
    edits = ("Plain", [{"name": name, "replaces": replaces, "item": ("File", item)}])
    repo.publish(repo.draft(FILES + enc("Edits", edits), [file]))


def hints(repo: Repository) -> list[Struct]:
    return [{"key": repo.connection.broker, "url": repo.connection.url, "tls_key": None}]


def open_link(me: Key, text: str) -> Struct:
    opened = me.unbox(LINK, from_text("repo", "SealedLink", text)["sealed"])
    signed = payload(dec("SignedLink", opened), "V2")
    link = signed["link"]
    verify(link["signer"], LINK + me.public + enc("Link", link), signed["sig"])
    return dict(link["ticket"])


def seal_link(repo: Repository, name: str, user: bytes) -> str:
    link = {
        "signer": repo.me.public,
        "ticket": repo.ticket | {"name": name, "brokers": hints(repo)},
    }
    signed = {"link": link, "sig": repo.me.sign(LINK + user + enc("Link", link))}
    sealed = box(user, LINK, enc("SignedLink", ("V2", signed)), os.urandom(32))
    return to_text("repo", "SealedLink", {"sealed": sealed})


def share(repo: Repository, name: str) -> tuple[bytes, str]:
    """The id and the text of a link that lasts ten minutes."""
    file, overlay = shown(repo, name)["content"], repo.ticket["overlay"]
    key = Key(derive("Lofleet overlay key v1", overlay["id"] + overlay["secret"]))
    terms = {
        "overlay": overlay["id"],
        "overlay_key": key.public,
        "issuer": repo.me.public,
        "scope": ("Objects", {"ids": [file["object"]["root"]["id"], os.urandom(32)]}),
        "expiry": (int(time.time()) - EPOCH_UNIX_SECONDS) // 60 + 10,
    }
    signed = domain("Lofleet grant v1") + enc("Terms", terms)
    grant = {"terms": terms, "overlay_sig": key.sign(signed), "issuer_sig": repo.me.sign(signed)}
    link = {"name": name, **file, "grant": grant, "brokers": hints(repo)}
    subject = ("File", {"id": file["object"]["root"]["id"], "name": name})
    repo.decide(("Share", {"link": digest(signed), "expiry": terms["expiry"]}), subject)
    return digest(signed), to_text("file", "FileLink", link)
