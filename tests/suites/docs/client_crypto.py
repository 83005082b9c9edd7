"""The functions, text forms, blocks and files of docs/wire.md. No I/O."""

import base64
import hashlib
import os
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from blake3 import blake3
from client_codec import MANUAL, Invalid, Struct, dec, enc, payload, require
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from nacl import bindings
from nacl.exceptions import BadSignatureError
from nacl.secret import Aead
from nacl.signing import SigningKey, VerifyKey

HPKE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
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


def xchacha_seal(key: bytes, aad: bytes, message: bytes) -> bytes:
    """Starts with a random nonce."""
    return bytes(Aead(key).encrypt(message, aad))


def xchacha_open(key: bytes, aad: bytes, nonce_and_sealed: bytes) -> bytes:
    return bytes(Aead(key).decrypt(nonce_and_sealed, aad))


class Key:
    """An Ed25519 key, random unless its seed is given."""

    def __init__(self, seed: bytes | None = None) -> None:
        self.seed = seed or os.urandom(32)
        self.public = bytes(SigningKey(self.seed).verify_key)

    def sign(self, message: bytes) -> bytes:
        return bytes(SigningKey(self.seed).sign(message).signature)

    def unbox(self, info: bytes, sealed: Struct) -> bytes:
        private = X25519PrivateKey.from_private_bytes(hashlib.sha512(self.seed).digest()[:32])
        return bytes(HPKE.decrypt(sealed["encapsulated_key"] + sealed["ciphertext"], private, info))


def verify(key: bytes, message: bytes, sig: bytes) -> None:
    """Libsodium refuses more than ZIP 215 does, though nothing that an honest signer makes."""
    try:
        VerifyKey(key).verify(message, sig)
    except BadSignatureError as error:
        raise Invalid(f"{key.hex()} did not sign {message[:32]!r}") from error


def box(to: bytes, info: bytes, message: bytes) -> Struct:
    public = X25519PublicKey.from_public_bytes(bindings.crypto_sign_ed25519_pk_to_curve25519(to))
    sealed = HPKE.encrypt(message, public, info)
    return {"encapsulated_key": sealed[:32], "ciphertext": sealed[32:]}


def open_vault(vault: Struct, password: str) -> Key:
    salt, memory_kib = vault["salt"], vault["memory_kib"]
    kdf = Argon2id(
        salt=salt, length=32, iterations=vault["passes"], lanes=4, memory_cost=memory_kib
    )
    key = kdf.derive(unicodedata.normalize("NFKC", password).encode())
    return Key(xchacha_open(key, b"", salt + vault["sealed"]))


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


def read_object(blocks: dict[bytes, Struct], ref: Struct, convergence: bytes | None) -> Any:
    """`blocks` must be by their true ids. With `convergence`, keys are checked too."""

    def chunks(id: bytes, key: bytes) -> bytes:
        plain = chacha(key, blocks[id]["ciphertext"])
        require(not convergence or keyed(convergence, plain) == key, "a block has its own key")
        content, children = dec("BlockPlain", plain), blocks[id]["children"]
        if not children:
            return bytes(payload(content, "Chunk"))
        keys = payload(content, "ChildKeys")
        return b"".join(chunks(*child) for child in zip(children, keys, strict=True))

    return dec("ObjectContent", chunks(ref["id"], ref["key"]))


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
    """Makes objects that never expire, and collects their blocks."""

    def __init__(self, convergence: bytes) -> None:
        self.convergence = convergence
        self.blocks: dict[bytes, Struct] = {}

    def seal(self, plain: Any, children: Sequence[bytes] = (), deps: Any = ("Ids", ())) -> Struct:
        encoded = enc("BlockPlain", plain)
        key = keyed(self.convergence, encoded)
        ciphertext = chacha(key, encoded)
        block = {"children": children, "deps": deps, "expiry": None, "ciphertext": ciphertext}
        self.blocks[block_id(block)] = block
        return {"id": block_id(block), "key": key}

    def tree(self, chunks: list[bytes]) -> Struct:
        require(len(chunks) <= 64, "one parent is enough")
        leaves = [self.seal(("Chunk", chunk)) for chunk in chunks]
        if len(leaves) == 1:
            return leaves[0]
        return self.seal(("ChildKeys", [it["key"] for it in leaves]), [it["id"] for it in leaves])

    def object(self, content: Any) -> Struct:
        whole = enc("ObjectContent", content)
        return self.tree([whole[at : at + LEAF_BYTES] for at in range(0, len(whole), LEAF_BYTES)])

    def commit(self, commit: Struct) -> Struct:
        ids = [parent["id"] for parent in commit["content"]["deps"] + commit["content"]["acks"]]
        is_listed = len(ids) > 8
        deps = ("ListObject", self.object(("DepList", {"ids": ids}))) if is_listed else ("Ids", ids)
        return self.seal(("Chunk", enc("ObjectContent", ("Commit", commit))), deps=deps)

    def file(self, chunker: bytes, content: bytes) -> Struct:
        file = {"content_type": b"", "metadata": b"", "content": content}
        whole = enc("ObjectContent", ("File", file))
        if len(content) <= 128 * KIB:
            return self.tree([whole])
        return self.tree([whole[: -len(content)], *cut(chunker, content)])
