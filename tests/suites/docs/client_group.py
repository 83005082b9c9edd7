"""A `Group`: the members and keys that decisions give, by docs/membership.md. No I/O.

It stops at concurrent decisions, and so meets no void one. It checks who signed a decision and in
which role, and leaves what that role allows to the broker.
"""

import secrets
from typing import Any

from client_codec import Struct, dec, enc, payload, require
from client_crypto import (
    Key,
    Signer,
    box,
    chacha,
    derive,
    domain,
    event_id,
    pseudonym,
    siv,
    siv_open,
    verify,
)

DECISION = domain("Lofleet decision v2")
ENVELOPE = domain("Lofleet envelope v2")
NAMES, NOTE, WRAP = "Lofleet names v2", "Lofleet note v2", "Lofleet key wrap v2"


def key_id(key: bytes) -> bytes:
    return derive("Lofleet key id v2", key)[:16]


def envelope(key: bytes, real: bytes) -> bytes:
    ikm = chacha(derive("Lofleet envelope seed v2", key + real), bytes(32))
    return enc("SealedBox", box(real, ENVELOPE, key, ikm))


class Group:
    """Members and devices are named by their pseudonyms."""

    def __init__(self, secret: bytes, me: Key) -> None:
        self.secret, self.me = secret, me
        self.signer = me.blinded(self.blind(me.public))
        self.decisions: dict[bytes, Struct] = {}
        # Each current member's role and basis.
        self.members: dict[bytes, tuple[str, bytes]] = {}
        # The member and the real key of all who have ever been named.
        self.names: dict[bytes, tuple[bytes, bytes]] = {}
        self.removed_devices: set[bytes] = set()
        self.keys: dict[bytes, bytes] = {}
        self.shares: list[Struct] = []
        self.unsafe: set[bytes] = set()

    def blind(self, user: bytes) -> bytes:
        return derive("Lofleet blind v2", self.secret + user)

    def member(self, user: bytes) -> bytes:
        return pseudonym(self.blind(user), user)

    def role(self, signer: bytes) -> str | None:
        is_in = self.names[signer][0] in self.members and signer not in self.removed_devices
        return self.members[self.names[signer][0]][0] if is_in else None

    def acts(self, kind: str) -> list[Any]:
        return [it["act"][1] for it in self.decisions.values() if it["act"][0] == kind]

    def add(self, event: Any) -> None:
        id, signed = event_id(event), payload(event, "Decision")
        it, signer = signed["content"], signed["content"]["signer"]
        if id in self.decisions:
            return
        verify(signer, DECISION + enc("Decision", it), signed["sig"])
        require(it["parents"] == list(self.decisions)[-1:], "no decisions are concurrent")
        names = it["names"] and dec("Names", siv_open(NAMES, self.secret, b"", it["names"]))[1]
        match it["act"]:
            case ("Found", _):
                require(event == self.found(names), "the first decision follows from its founders")
                for founder in names:
                    self.admit(founder["user"], founder["role"], id)
            case ("Grant", grant):
                require(self.member(names) == grant["member"], "a name gives its pseudonym")
                self.admit(names, grant["role"], id)
            case ("Restrict", restriction):
                basis = self.members.pop(restriction["member"])[1]
                if restriction["role"]:
                    self.members[restriction["member"]] = (restriction["role"], basis)
                self.unsafe.update(share["id"] for share in self.shares)
            case ("Devices", voucher):
                self.add_devices(it["member"], voucher, names["list"])
            case ("Key", share):
                self.shares.append(share)
                self.open(share)
        # A member who leaves is out by now.
        if it["parents"] and it["member"] in self.members:
            require(self.names[signer][0] == it["member"] and self.role(signer), "a member signs")
            require(self.members[it["member"]] == (it["role"], it["basis"]), "it has their basis")
        self.decisions[id] = it

    def admit(self, user: bytes, role: str, basis: bytes) -> None:
        member = self.member(user)
        self.members[member], self.names[member] = (role, basis), (member, user)

    def add_devices(self, member: bytes, voucher: Struct, real: Struct) -> None:
        user = self.names[member][1]
        signed = domain("Lofleet voucher v2") + enc("DeviceList", voucher["devices"])
        verify(user if voucher["unblinded"] else member, signed, voucher["sig"])
        blinded = {k: [pseudonym(self.blind(user), it) for it in v] for k, v in real.items()}
        listed = real if voucher["unblinded"] else blinded
        require(voucher["devices"] == listed, "the names give the voucher's list")
        for it, key in zip(blinded["kept"], real["kept"], strict=True):
            self.names[it] = (member, key)
        self.removed_devices.update(blinded["removed"])
        self.unsafe.update(share["id"] for share in self.shares if blinded["removed"])

    def open(self, share: Struct) -> None:
        for it in share["envelopes"]:
            if it["to"] == self.signer.public:
                self.learn(share["id"], self.me.unbox(ENVELOPE, dec("SealedBox", it["sealed"])))
        if key := self.keys.get(share["id"]):
            for it in share["envelopes"]:
                require(it["sealed"] == envelope(key, self.names[it["to"]][1]), "envelopes derive")
            for it in share["wraps"]:
                self.learn(it["id"], siv_open(WRAP, key, b"", it["sealed"]))

    def learn(self, id: bytes, key: bytes) -> None:
        require(key_id(key) == id, "a key has its id")
        if id not in self.keys:
            self.keys[id] = key
            for share in (it for it in self.shares if it["id"] == id):
                self.open(share)

    def latest_key(self) -> bytes:
        return self.keys[list({it["id"]: None for it in self.shares})[-1]]

    def lacking_share(self) -> Struct | None:
        """What it takes for the latest key to be safe, and for everyone to have it."""
        is_safe = self.shares and key_id(self.latest_key()) not in self.unsafe
        key = self.latest_key() if is_safe else secrets.token_bytes(32)
        served = {e["to"] for it in self.shares if it["id"] == key_id(key) for e in it["envelopes"]}
        envelopes = [
            {"to": to, "sealed": envelope(key, real)}
            for to, (_, real) in self.names.items()
            if self.role(to) and to not in served
        ]
        older = {} if is_safe else self.keys
        wraps = [{"id": id, "sealed": siv(WRAP, key, b"", it)} for id, it in older.items()]
        return {"id": key_id(key), "envelopes": envelopes, "wraps": wraps} if envelopes else None

    def listed(self) -> set[bytes]:
        """The commits that notes list."""
        notes = [it["note"] for it in self.decisions.values() if it["role"] != "Reader"]
        opened = (siv_open(NOTE, self.keys[it["key"]], b"", it["sealed"]) for it in notes if it)
        return {id for it in opened for id in dec("NoteContent", it)["heads"]}

    def found(self, named: list[Struct]) -> Any:
        """The first decision, for founders who have no devices."""
        key = Key(derive("Lofleet founding key v2", self.secret))
        none: Struct = {"devices": [], "removed_devices": []}
        founders = [{"member": self.member(it["user"]), "role": it["role"], **none} for it in named]
        act = ("Found", {"founders": founders, "allows_sharing": True})
        content = {"role": "Owner", "basis": bytes(32), "nonce": 0, "act": act, "note": None}
        return self.sign(key.blinded(self.blind(key.public)), content, ("Founders", named))

    def decide(self, act: Any, names: Any, note: Struct | None) -> Any:
        role, basis = self.members[self.signer.public]
        if note:
            key = self.latest_key()
            note = {"key": key_id(key), "sealed": siv(NOTE, key, b"", enc("NoteContent", note))}
        content = {"role": role, "basis": basis, "nonce": secrets.randbits(64), "act": act}
        return self.sign(self.signer, content | {"note": note}, names)

    def sign(self, signer: Signer, content: Struct, names: Any) -> Any:
        content |= {
            "parents": list(self.decisions)[-1:],
            "member": signer.public,
            "signer": signer.public,
            "names": siv(NAMES, self.secret, b"", enc("Names", names)) if names else b"",
        }
        sig = signer.sign(DECISION + enc("Decision", content))
        return ("Decision", {"content": content, "sig": sig})
