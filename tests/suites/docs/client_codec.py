"""BARE, driven by the `schema` blocks of the manual, so that a wrong page fails the test.

A struct is a dict, a variant is `(name, payload)` or its bare name, and an absent option is `None`.
"""

import io
import re
from collections import deque
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parents[3] / "docs"
PAGES = ("wire.md", "membership.md", "repositories.md")
MANUAL = "".join((DOCS / page).read_text("utf-8") for page in PAGES)

Struct = dict[str, Any]
# A kind, and what it is made of.
Type = tuple[str, Any]


class Invalid(Exception):
    """Something is not as the manual says."""


def require(holds: object, what: str) -> None:
    if not holds:
        raise Invalid(f"expected that {what}")


def expect(tokens: deque[str], token: str) -> None:
    require(tokens and tokens.popleft() == token, f"the schema has {token} before {list(tokens)}")


def accept(tokens: deque[str], token: str) -> bool:
    is_next = bool(tokens) and tokens[0] == token
    if is_next:
        tokens.popleft()
    return is_next


def parse_variants(tokens: deque[str]) -> Type:
    variants: dict[int, tuple[str, Type | None]] = {}
    while not variants or accept(tokens, "|"):
        tag, name, payload = int(tokens.popleft()), tokens.popleft(), None
        if accept(tokens, "("):
            payload = parse_type(tokens)
            expect(tokens, ")")
        variants[tag] = (name, payload)
    return ("union", variants)


def parse_fields(tokens: deque[str]) -> Type:
    fields = {}
    while not accept(tokens, "}"):
        name = tokens.popleft()
        expect(tokens, ":")
        fields[name] = parse_type(tokens)
        accept(tokens, ",")
    return ("struct", fields)


def parse_type(tokens: deque[str]) -> Type:
    if tokens[0].isdigit():
        return parse_variants(tokens)
    word = tokens.popleft()
    parsed: Type
    if word == "v0":
        parsed = ("v0", parse_type(tokens))
    elif word == "{":
        parsed = parse_fields(tokens)
    elif re.fullmatch(r"[uib]\d+", word):
        parsed = (word[0], int(word[1:]))
    elif word in ("bool", "bytes", "string"):
        parsed = (word, None)
    else:
        require(re.search(rf"^{word} +=", MANUAL, re.M), f"the manual defines {word}")
        parsed = ("name", word)
    while tokens and tokens[0] in ("?", "*"):
        parsed = (tokens.popleft(), parsed)
    return parsed


def parse_schema() -> dict[str, Type]:
    text = re.sub("#.*", "", "".join(re.findall(r"```schema\n(.*?)```", MANUAL, re.S)))
    types = {}
    for name, definition in re.findall(r"^(\w+) +=(.*(?:\n +.*)*)", text, re.M):
        require(name not in types, f"the manual defines {name} once")
        tokens = deque(re.findall(r"\w+|\S", definition))
        types[name] = parse_type(tokens)
        require(not tokens, f"the definition of {name} ends")
    return types


TYPES = parse_schema()


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def write_variant(variants: dict[int, tuple[str, Type | None]], value: Any) -> bytes:
    name, payload = (value, None) if isinstance(value, str) else value
    [(tag, inner)] = [(tag, it[1]) for tag, it in variants.items() if it[0] == name]
    return varint(tag) + (write(inner, payload) if inner else b"")


def write(of: Type, value: Any) -> bytes:
    match of:
        case ("name", name):
            return write(TYPES[name], value)
        case ("v0", inner):
            return b"\0" + write(inner, value)
        case ("u" | "i" as kind, bits):
            return int(value).to_bytes(bits // 8, "little", signed=kind == "i")
        case ("b", length):
            require(len(value) == length, f"a value has {length} bytes")
            return bytes(value)
        case ("bool", _):
            return bytes([value])
        case ("bytes", _):
            return varint(len(value)) + bytes(value)
        case ("string", _):
            return write(("bytes", None), value.encode())
        case ("?", inner):
            return b"\0" if value is None else b"\1" + write(inner, value)
        case ("*", inner):
            return varint(len(value)) + b"".join(write(inner, item) for item in value)
        case ("struct", fields):
            require(value.keys() == fields.keys(), f"{list(value)} are the fields {list(fields)}")
            return b"".join(write(inner, value[name]) for name, inner in fields.items())
        case _:
            return write_variant(of[1], value)


def take(source: io.BytesIO, length: int) -> bytes:
    taken = source.read(length)
    require(len(taken) == length, "a value is whole")
    return taken


def read_varint(source: io.BytesIO) -> int:
    number, length = 0, 0
    while True:
        [byte] = take(source, 1)
        number, length = number | (byte & 127) << 7 * length, length + 1
        if byte < 128:
            require(number < 2**64 and len(varint(number)) == length, "a number is shortest")
            return number


def read(of: Type, source: io.BytesIO) -> Any:
    match of:
        case ("name", name):
            return read(TYPES[name], source)
        case ("v0", inner):
            require(read_varint(source) == 0, "a version is 0")
            return read(inner, source)
        case ("u" | "i" as kind, bits):
            return int.from_bytes(take(source, bits // 8), "little", signed=kind == "i")
        case ("b", length):
            return take(source, length)
        case ("bool", _):
            [flag] = take(source, 1)
            require(flag < 2, "a flag is 0 or 1")
            return flag == 1
        case ("bytes", _):
            return take(source, read_varint(source))
        case ("string", _):
            return take(source, read_varint(source)).decode()
        case ("?", inner):
            return read(inner, source) if read(("bool", None), source) else None
        case ("*", inner):
            return [read(inner, source) for _ in range(read_varint(source))]
        case ("struct", fields):
            return {name: read(inner, source) for name, inner in fields.items()}
        case _:
            tag = read_varint(source)
            require(tag in of[1], f"{tag} is a tag of {of[1]}")
            name, inner = of[1][tag]
            return (name, read(inner, source)) if inner else name


def enc(name: str, value: Any) -> bytes:
    return write(TYPES[name], value)


def dec(name: str, encoded: bytes) -> Any:
    source = io.BytesIO(encoded)
    value = read(TYPES[name], source)
    require(not source.read(1), f"nothing follows a {name}")
    return value


def payload(variant: Any, name: str) -> Any:
    """The payload of a variant that must have this name."""
    require(variant and variant[0] == name, f"{variant!r:.200} is a {name}")
    return variant[1]
