"""Runs Reticulum for `lofleet gateway`, and passes on what it is told and what happens.

Commands come on stdin and events go to stdout, as one JSON object a line. The first line holds the
settings. The adapter decides nothing: trust, retries and airtime are the gateway's. It ends when
its input does.
"""

import base64
import contextlib
import fcntl
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

try:
    import RNS
    from RNS.Interfaces.Interface import Interface
    from RNS.vendor.configobj import ConfigObj
except ImportError as error:
    sys.exit(f"{error}; install Reticulum with `{sys.executable} -m pip install rns==1.5.7`")

Json = dict[str, Any]

DESTINATION = ("lofleet", "gateway")
# Each holds a thread.
MAX_INBOUND_LINKS = 256
# A link whose other end has not said who it is by then is closed.
IDENTIFY_SECONDS = 180
EXIT_SECONDS = 10

output = os.fdopen(os.dup(1), "w")
output_lock = threading.Lock()
# What the packets that this thread sends are for.
sending = threading.local()


def emit(event: str, **fields: object) -> None:
    with output_lock, contextlib.suppress(OSError):
        print(json.dumps({"event": event, **fields}), file=output, flush=True)


def encode(data: bytes) -> str:
    return base64.b64encode(data).decode()


@contextlib.contextmanager
def marked(purpose: str, token: object = None) -> Iterator[None]:
    """Reticulum calls an interface on the sending thread, so the mark reaches the radio."""
    sending.mark = (purpose, token)
    try:
        yield
    finally:
        unused = sending.__dict__.pop("mark")[1]
        if unused is not None:
            emit("unsent", token=unused)


class Radio(Interface):  # type: ignore[misc]
    """An interface whose medium is the gateway, which has the serial port."""

    DEFAULT_IFAC_SIZE = 8

    def __init__(self, owner: Any, configuration: Any) -> None:
        super().__init__()
        self.owner = owner
        self.name = "radio"
        self.HW_MTU = 508
        self.IN = self.online = self.shared_medium = True

    def process_incoming(self, data: bytes) -> None:
        self.rxb += len(data)
        self.owner.inbound(data, self)

    def process_outgoing(self, data: bytes) -> None:
        self.txb += len(data)
        purpose, token = getattr(sending, "mark", None) or (self.unmarked_purpose(data), None)
        if purpose == "announce":
            emit("announced", data=encode(data))
            return
        if token is not None:
            sending.mark = (purpose, None)
        emit("transmit", data=encode(data), purpose=purpose, token=token)

    def unmarked_purpose(self, data: bytes) -> str:
        """Reticulum sends the handshakes and keepalives of our own links from its own threads."""
        if getattr(self, "ifac_identity", None) is not None:
            _, data = RNS.Transport.handle_ifac(data, self)
        packet = RNS.Packet(None, data)
        is_on_link = packet.unpack() and packet.destination_type == RNS.Destination.LINK
        return "tunnel" if is_on_link and packet.hops == 0 else "stack"

    def should_ingress_limit(self) -> bool:
        return False

    def __str__(self) -> str:
        return "Radio[lofleet]"


class Adapter:
    aspect_filter = ".".join(DESTINATION)
    receive_path_responses = True

    def __init__(self, settings: Json) -> None:
        folder = Path(settings["folder"])
        # If the gateway is killed, the next one waits on this until we have gone.
        self.lock = (folder / "lock").open("w")
        fcntl.flock(self.lock, fcntl.LOCK_EX)
        (folder / "interfaces").mkdir(exist_ok=True)
        (folder / "interfaces/Radio.py").write_text("from __main__ import Radio as interface_class")
        config = ConfigObj(settings["config"], encoding="utf-8", interpolation=False)
        config.filename = str(folder / "config")
        config.write()
        try:
            RNS.Reticulum(str(folder), loglevel=RNS.LOG_ERROR)
        finally:
            # It may hold a passphrase.
            (folder / "config").unlink()
        self.interfaces = {interface.name: interface for interface in RNS.Transport.interfaces}
        missing = set(settings["config"]["interfaces"]) - set(self.interfaces)
        if missing:
            sys.exit(f"Reticulum did not start the interfaces {sorted(missing)}")
        self.identity = RNS.Identity.from_bytes(bytes.fromhex(settings["identity"]))
        self.destination = RNS.Destination(
            self.identity, RNS.Destination.IN, RNS.Destination.SINGLE, *DESTINATION
        )
        self.destination.set_link_established_callback(self.handle_inbound)
        self.links: dict[int, Any] = {}
        # The gateway gives even numbers to the links that it dials.
        self.last_number = -1
        RNS.Transport.register_announce_handler(self)

    def received_announce(
        self, destination_hash: bytes, announced_identity: Any, app_data: bytes | None
    ) -> None:
        emit(
            "announce",
            address=destination_hash.hex(),
            data=encode(app_data or b""),
            hops=RNS.Transport.hops_to(destination_hash),
            by_radio=isinstance(RNS.Transport.next_hop_interface(destination_hash), Radio),
        )

    def handle_inbound(self, link: Any) -> None:
        def handle_identified(link: Any, identity: Any) -> None:
            self.last_number += 2
            self.adopt(self.last_number, link)
            self.report(self.last_number, link)

        link.set_remote_identified_callback(handle_identified)
        # The identity may have overtaken the handshake's last packet, and is told only once.
        if link.get_remote_identity() is not None:
            handle_identified(link, link.get_remote_identity())

    def adopt(self, number: int, link: Any) -> None:
        def handle_closed(link: Any) -> None:
            self.links.pop(number, None)
            emit("closed", link=number, timed_out=link.teardown_reason == RNS.Link.TIMEOUT)

        self.links[number] = link
        link.set_link_closed_callback(handle_closed)
        link.set_packet_callback(lambda data, _: emit("packet", link=number, data=encode(data)))

    def report(self, number: int, link: Any) -> None:
        emit(
            "linked",
            link=number,
            identity=encode(link.get_remote_identity().get_public_key()),
            payload_bytes=link.mdu,
            round_trip_seconds=link.rtt,
            hops=link.expected_hops,
            by_radio=isinstance(link.attached_interface, Radio),
        )

    def dial(self, number: int, address: bytes, radio_seconds: float) -> None:
        identity = RNS.Identity.recall(address)
        interface = RNS.Transport.next_hop_interface(address)
        if identity is None or interface is None or not interface.online:
            emit("pathless", link=number)
            return
        there = RNS.Destination(identity, RNS.Destination.OUT, RNS.Destination.SINGLE, *DESTINATION)
        link = RNS.Link(there, lambda link: self.report(number, link))
        if isinstance(interface, Radio):
            link.establishment_timeout = max(link.establishment_timeout, radio_seconds)
        self.adopt(number, link)

    def handle_command(self, command: Json) -> None:
        link = self.links.get(command.get("link", -1))
        data = base64.b64decode(command.get("data", ""))
        if command["command"] == "heard":
            self.interfaces["radio"].process_incoming(data)
            return
        if command["command"] == "announce":
            with marked("announce"):
                self.destination.announce()
            return
        with marked(command.get("purpose", "tunnel"), command.get("token")):
            match command["command"]:
                case "presence":
                    self.destination.set_default_app_data(data)
                case "seek":
                    RNS.Transport.request_path(bytes.fromhex(command["address"]))
                case "dial":
                    address = bytes.fromhex(command["address"])
                    self.dial(command["link"], address, command["radio_seconds"])
                case "keep" if link:
                    link.keepalive = command["keepalive_seconds"]
                    link.stale_time = command["stale_seconds"]
                case "identify" if link:
                    link.identify(self.identity)
                case "send" if link:
                    RNS.Packet(link, data, create_receipt=False).send()
                case "close" if link:
                    link.teardown()

    def watch(self) -> None:
        last = None
        while True:
            for link in list(self.destination.links):
                is_old = time.time() > getattr(link, "request_time", time.time()) + IDENTIFY_SECONDS
                if is_old and link.get_remote_identity() is None:
                    link.teardown()
            self.destination.accepts_links(len(self.destination.links) < MAX_INBOUND_LINKS)
            online = [name for name, interface in self.interfaces.items() if interface.online]
            clients = getattr(self.interfaces.get("listener"), "clients", 0)
            if (online, clients) != last:
                last = (online, clients)
                emit("interfaces", online=online, clients=clients)
            time.sleep(0.5)


def main() -> None:
    # Reticulum logs to stdout.
    os.dup2(2, 1)
    os.umask(0o077)
    adapter = Adapter(json.loads(sys.stdin.readline()))
    emit("ready", address=adapter.destination.hash.hex(), version=RNS.__version__)
    threading.Thread(target=adapter.watch, daemon=True).start()
    for line in sys.stdin:
        try:
            adapter.handle_command(json.loads(line))
        except Exception as error:  # noqa: BLE001
            # A link may close under a command, on another thread.
            print(f"a command failed: {error!r}", file=sys.stderr, flush=True)
    signal.alarm(EXIT_SECONDS)
    RNS.exit(0)


if __name__ == "__main__":
    main()
