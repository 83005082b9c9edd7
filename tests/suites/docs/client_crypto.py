"""The functions, keys, text forms, blocks and files of the manual. No I/O."""

import base64
import hashlib
import hmac
import os
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from blake3 import blake3
from client_codec import MANUAL, Invalid, Struct, dec, enc, payload, require
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from nacl import bindings
from nacl.exceptions import BadSignatureError
from nacl.secret import Aead
from nacl.signing import VerifyKey

HPKE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
GROUP_ORDER = 2**252 + 27742317777372353535851937790883648493
KIB = 1024
LEAF_BYTES = 2_097_112


def quoted(text: str) -> str:
    """A context or a domain, which the manual must spell in the same way."""
    require('"' + text.replace("\0", "\\0") + '"' in MANUAL, f"the manual has {text!r}")
    return text


def domain(text: str) -> bytes:
    return quoted(text + "\0").encode()


def digest(message: bytes) -> bytes:
    return bytes(blake3(message).digest())


def keyed(key: bytes, message: bytes) -> bytes:
    return bytes(blake3(message, key=key).digest())


def derive(context: str, message: bytes) -> bytes:
    return bytes(blake3(message, derive_key_context=quoted(context)).digest())


def chacha(key: bytes, message: bytes) -> bytes:
    # This library takes the counter and the nonce as one value.
    return bytes(Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor().update(message))


def siv(context: str, key: bytes, aad: bytes, message: bytes) -> bytes:
    key = derive(context, key)
    nonce = derive("Lofleet nonce v2", key + aad + message)[:12]
    return nonce + bytes(ChaCha20Poly1305(key).encrypt(nonce, message, aad))


def siv_open(context: str, key: bytes, aad: bytes, sealed: bytes) -> bytes:
    return bytes(ChaCha20Poly1305(derive(context, key)).decrypt(sealed[:12], sealed[12:], aad))


def to_scalar(message: bytes) -> int:
    return int.from_bytes(hashlib.sha512(message).digest(), "little") % GROUP_ORDER


def scalar_bytes(scalar: int) -> bytes:
    return (scalar % GROUP_ORDER).to_bytes(32, "little")


def pseudonym(blind: bytes, key: bytes) -> bytes:
    return bytes(bindings.crypto_scalarmult_ed25519_noclamp(scalar_bytes(to_scalar(blind)), key))


class Signer:
    """Ed25519 from a scalar and a prefix, since a pseudonym has no seed."""

    def __init__(self, scalar: int, prefix: bytes) -> None:
        self.scalar, self.prefix = scalar, prefix
        self.public = bytes(bindings.crypto_scalarmult_ed25519_base_noclamp(scalar_bytes(scalar)))

    def sign(self, message: bytes) -> bytes:
        nonce = to_scalar(self.prefix + message)
        point = bytes(bindings.crypto_scalarmult_ed25519_base_noclamp(scalar_bytes(nonce)))
        return point + scalar_bytes(nonce + to_scalar(point + self.public + message) * self.scalar)

    def blinded(self, blind: bytes) -> "Signer":
        prefix = derive("Lofleet blinded prefix v1", self.prefix + blind)
        return Signer(self.scalar * to_scalar(blind), prefix)


class Key(Signer):
    """An Ed25519 key, random unless its seed is given."""

    def __init__(self, seed: bytes | None = None) -> None:
        self.seed = seed or os.urandom(32)
        halves = hashlib.sha512(self.seed).digest()
        clamped = int.from_bytes(halves[:32], "little") & (2**254 - 8) | 2**254
        super().__init__(clamped, halves[32:])

    def unbox(self, info: bytes, sealed: Struct) -> bytes:
        private = X25519PrivateKey.from_private_bytes(hashlib.sha512(self.seed).digest()[:32])
        return bytes(HPKE.decrypt(sealed["encapsulated_key"] + sealed["ciphertext"], private, info))


def verify(key: bytes, message: bytes, sig: bytes) -> None:
    """Libsodium refuses more than ZIP 215 does, though nothing that an honest signer makes."""
    try:
        VerifyKey(key).verify(message, sig)
    except BadSignatureError as error:
        raise Invalid(f"{key.hex()} did not sign {message[:32]!r}") from error


def hpke_kdf(suite: bytes, salt: bytes, ikm: bytes, label: bytes, info: bytes, size: int) -> bytes:
    """RFC 9180's `LabeledExpand` of a `LabeledExtract`, whose label starts `ikm`."""
    secret = hmac.digest(salt, b"HPKE-v1" + suite + ikm, "sha256")
    labeled = size.to_bytes(2, "big") + b"HPKE-v1" + suite + label + info
    return hmac.digest(secret, labeled + b"\1", "sha256")[:size]


def box(to: bytes, info: bytes, message: bytes, ikm: bytes) -> Struct:
    """Written out, since the library cannot derive the ephemeral key from `ikm`."""
    kem, suite = b"KEM\0\x20", b"HPKE\0\x20\0\1\0\3"
    public = bindings.crypto_sign_ed25519_pk_to_curve25519(to)
    private = hpke_kdf(kem, b"", b"dkp_prk" + ikm, b"sk", b"", 32)
    ephemeral = bindings.crypto_scalarmult_base(private)
    agreed = b"eae_prk" + bindings.crypto_scalarmult(private, public)
    shared = hpke_kdf(kem, b"", agreed, b"shared_secret", ephemeral + public, 32)
    context = b"\0" + b"".join(
        hmac.digest(b"", b"HPKE-v1" + suite + it, "sha256")
        for it in (b"psk_id_hash", b"info_hash" + info)
    )
    key = hpke_kdf(suite, shared, b"secret", b"key", context, 32)
    nonce = hpke_kdf(suite, shared, b"secret", b"base_nonce", context, 12)
    ciphertext = ChaCha20Poly1305(key).encrypt(nonce, message, b"")
    return {"encapsulated_key": ephemeral, "ciphertext": ciphertext}


def open_vault(vault: Struct, password: str) -> Key:
    salt, memory_kib = vault["salt"], vault["memory_kib"]
    kdf = Argon2id(
        salt=salt, length=32, iterations=vault["passes"], lanes=4, memory_cost=memory_kib
    )
    key = kdf.derive(unicodedata.normalize("NFKC", password).encode())
    return Key(Aead(key).decrypt(salt + vault["sealed"]))


def to_text(kind: str, name: str, value: Struct) -> str:
    encoded = enc(name, value)
    text = base64.urlsafe_b64encode(encoded + digest(encoded)[:4]).decode()
    return f"lofleet:{kind}:{text.rstrip('=')}"


def from_text(kind: str, name: str, text: str) -> Any:
    prefix = f"lofleet:{kind}:"
    require(text.startswith(prefix), f"the text starts with {prefix}")
    raw = base64.urlsafe_b64decode(text.removeprefix(prefix) + "==")
    require(digest(raw[:-4])[:4] == raw[-4:], "the text's checksum holds")
    return dec(name, raw[:-4])


def block_id(block: Struct) -> bytes:
    return digest(enc("Block", block))


def event_id(event: Any) -> bytes:
    return digest(enc("Event", event))


def read_object(blocks: dict[bytes, Struct], id: bytes, key: bytes) -> bytes:
    """`blocks` must be by their true ids."""
    content = dec("BlockPlain", chacha(key, blocks[id]["ciphertext"]))
    if not blocks[id]["children"]:
        return bytes(payload(content, "Chunk"))
    children = zip(blocks[id]["children"], payload(content, "ChildKeys"), strict=True)
    return b"".join(read_object(blocks, *child) for child in children)


def cut(chunker: bytes, content: bytes) -> Iterator[bytes]:
    gear = [int.from_bytes(keyed(chunker, bytes([byte]))[:8], "little") for byte in range(256)]
    while rest := content[: 1536 * KIB]:
        rolling = 0
        for index in range(128 * KIB, len(rest) & ~1):
            rolling = (2 * rolling + gear[rest[index]]) % 2**64
            if not rolling & (0xD91767537000 if index < 512 * KIB else 0xD90703537000):
                rest = rest[:index]
                break
        yield rest
        content = content[len(rest) :]


class Builder:
    """Makes objects that never expire, and adds their blocks to `blocks`."""

    def __init__(self, convergence: bytes, blocks: dict[bytes, Struct]) -> None:
        self.convergence, self.blocks = convergence, blocks

    def seal(self, plain: Any, children: Sequence[bytes] = ()) -> Struct:
        encoded = enc("BlockPlain", plain)
        key = keyed(self.convergence, encoded)
        deps, ciphertext = ("Ids", ()), chacha(key, encoded)
        block = {"children": children, "deps": deps, "expiry": None, "ciphertext": ciphertext}
        self.blocks[block_id(block)] = block
        return {"id": block_id(block), "key": key}

    def tree(self, chunks: list[bytes]) -> Struct:
        require(len(chunks) <= 64, "one parent is enough")
        leaves = [self.seal(("Chunk", chunk)) for chunk in chunks]
        if len(leaves) == 1:
            return leaves[0]
        return self.seal(("ChildKeys", [it["key"] for it in leaves]), [it["id"] for it in leaves])

    def body(self, whole: bytes) -> Struct:
        return self.tree([whole[at : at + LEAF_BYTES] for at in range(0, len(whole), LEAF_BYTES)])

    def file(self, chunker: bytes, content: bytes) -> Struct:
        file = {"content_type": b"", "metadata": b"", "content": content}
        whole = enc("ObjectContent", ("File", file))
        if len(content) <= 128 * KIB:
            return self.tree([whole])
        return self.tree([whole[: -len(content)], *cut(chunker, content)])
