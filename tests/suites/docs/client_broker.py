"""A version 1 `Connection` to a broker, as docs/protocol.md has it, with one request at a time."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

from client_codec import Struct, dec, enc, payload, require
from client_crypto import Key, block_id, digest, domain, keyed, verify
from websockets.sync.client import ClientConnection, connect

MAX_MESSAGE_BYTES = 2_162_664
TIMEOUT_SECONDS = 60
STREAM_ITEM, STREAM_END = 7, 13
START = {"position": 0, "hash": bytes(32)}


class Refused(Exception):
    def __init__(self, code: int, detail: object) -> None:
        super().__init__(f"code {code}: {detail}")
        self.code = code


@contextmanager
def dial(url: str) -> Iterator[ClientConnection]:
    with connect(url, max_size=MAX_MESSAGE_BYTES, proxy=None) as socket:
        yield socket


def receive(socket: ClientConnection, name: str) -> Any:
    return dec(name, bytes(socket.recv(TIMEOUT_SECONDS, decode=False)))


def fetch_granted(link: Struct) -> dict[bytes, Struct]:
    """The blocks of a link's file, with no login."""
    grant, query = link["grant"], ("Objects", {"ids": [link["object"]["root"]["id"]]})
    blocks = []
    with dial(link["brokers"][0]["url"]) as socket:
        socket.send(enc("StartProtocol", ("Granted", {"id": 1, "grant": grant, "query": query})))
        while (response := receive(socket, "ExtResponse"))["result"] == STREAM_ITEM:
            blocks.append(payload(response["content"], "Block"))
    if response["result"] != STREAM_END:
        raise Refused(response["result"], "the grant")
    return {block_id(block): block for block in blocks}


class Connection:
    def __init__(self, socket: ClientConnection, url: str, broker: bytes) -> None:
        """Has the broker prove its key."""
        self.socket, self.url, self.token, self.last_id = socket, url, "", 0
        self.broker, self.client = broker, b""
        self.pushed: list[Any] = []
        nonce = os.urandom(32)
        socket.send(enc("StartProtocol", ("ClientHello", ("V1", nonce))))
        hello = payload(receive(socket, "ServerHello"), "V1")
        require(hello["broker"] == broker, "the broker has the pinned key")
        signed = domain("Lofleet broker hello v1") + nonce + hello["nonce"]
        verify(broker, signed, hello["sig"])
        self.binding: bytes = broker + hello["nonce"]

    def login(self, user: bytes, client: Key, invitation: bytes | None = None) -> None:
        host = urlsplit(self.url).hostname
        claim = {"user": user, "client": client.public, "host": host, "invitation": invitation}
        sig = client.sign(domain("Lofleet login v1") + self.binding + enc("LoginClaim", claim))
        self.socket.send(enc("ClientAuth", ("V1", {"claim": claim, "sig": sig})))
        answer = payload(receive(self.socket, "AuthResult"), "V1")
        if answer["result"] != 0:
            raise Refused(answer["result"], answer["detail"])
        self.token, self.client = answer["token"], client.public

    def send(self, content: Any) -> None:
        self.socket.send(enc("BrokerMessage", {"content": content, "padding": b""}))

    def next_response(self) -> Any:
        """Takes one message, and gives `None` if it was a push."""
        kind, message = receive(self.socket, "BrokerMessage")["content"]
        if kind == "Response":
            return payload(message, "V1")
        kind, content = message["content"]
        if kind == "Response":
            return content
        self.pushed.append(content)
        return None

    def answer(self) -> Any:
        """The content of the last request's answer, or the blocks of its stream."""
        items = []
        while True:
            if not (response := self.next_response()):
                continue
            require(response["id"] == self.last_id, "an answer has its request's id")
            if response["result"] == STREAM_ITEM:
                items.append(payload(response["content"], "Block"))
            elif response["result"] == STREAM_END:
                return items
            elif response["result"] == 0:
                return response["content"]
            else:
                raise Refused(response["result"], payload(response["content"], "Detail"))

    def account(self, name: str, request: Struct) -> Any:
        self.last_id += 1
        self.send(("Request", {"id": self.last_id, "op": (name, request)}))
        return self.answer()

    def request(self, overlay: bytes, name: str, request: Any) -> Any:
        self.last_id += 1
        content = ("Request", {"id": self.last_id, "op": (name, request)})
        self.send(("Overlay", {"overlay": overlay, "content": content}))
        return self.answer()

    def follow(self, overlay: bytes, topic: bytes, cursor: Struct) -> tuple[list[Any], Struct]:
        """A log's events after a cursor, and the cursor after them."""
        end = payload(self.request(overlay, "Follow", {"topic": topic, "after": cursor}), "Cursor")
        events: list[Any] = []
        while cursor["position"] < end["position"]:
            require(self.next_response() is None, "only pushes come unasked")
            delivery, chain = self.pushed.pop(), cursor["hash"]
            count = len(delivery["events"])
            for event in delivery["events"]:
                events.append(dec("Event", event))
                chain = keyed(chain, digest(event))
            is_whole = delivery["cursor"]["position"] == cursor["position"] + count
            cursor = delivery["cursor"]
            require(not is_whole or cursor["hash"] == chain, "a cursor has the running hash")
        self.request(overlay, "TopicDisconnect", {"topic": topic})
        return events, cursor
