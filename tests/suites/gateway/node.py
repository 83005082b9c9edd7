"""A plain Reticulum node for the tests: `node.py FOLDER ROLE [ADDRESS]`.

`echo` echoes what comes on its links, and announces a crowd of other destinations and asks for
unknown ones all the while. `call` sends packets to it and checks what comes back. `overtake` links
to a gateway, and says who it is before the last packet of the handshake. `relay` leaves all
to Reticulum.
"""

import os
import queue
import sys
import time

import RNS


def echo():
    def destination(identity):
        return RNS.Destination(identity, RNS.Destination.IN, RNS.Destination.SINGLE, "test", "echo")

    def serve(link):
        link.set_packet_callback(lambda data, _: RNS.Packet(link, data).send())

    own = destination(RNS.Identity())
    own.set_link_established_callback(serve)
    print("address", own.hash.hex(), flush=True)
    for count in range(1, 10_000):
        destination(RNS.Identity()).announce()
        RNS.Transport.request_path(os.urandom(16))
        print("noise", count, flush=True)
        time.sleep(0.5)


def connect(address, *name):
    while True:
        if RNS.Transport.await_path(address, timeout=10):
            identity = RNS.Identity.recall(address)
            kind = (RNS.Destination.OUT, RNS.Destination.SINGLE)
            link = RNS.Link(RNS.Destination(identity, *kind, *name))
            while link.status not in (RNS.Link.ACTIVE, RNS.Link.CLOSED):
                time.sleep(0.1)
            if link.status == RNS.Link.ACTIVE:
                return link


def call(address):
    answers = queue.Queue()
    while True:
        link = connect(address, "test", "echo")
        link.set_packet_callback(lambda data, _: answers.put(data))
        time.sleep(1)
        try:
            for size in (10, link.mdu):
                sent = os.urandom(size)
                RNS.Packet(link, sent).send()
                assert answers.get(timeout=15) == sent
        except queue.Empty:
            # Two radios may collide.
            link.teardown()
            continue
        print("echoed", link.mdu, "bytes over", RNS.Transport.hops_to(address), "hops", flush=True)
        return


def overtake(address):
    held, send = [], RNS.Packet.send
    RNS.Packet.send = lambda it: held.append(it) if it.context == RNS.Packet.LRRTT else send(it)
    link = connect(address, "lofleet", "gateway")
    link.identify(RNS.Identity())
    time.sleep(1)
    send(held[0])
    while link.status != RNS.Link.CLOSED:
        time.sleep(0.1)


def relay():
    print("relaying", flush=True)
    while True:
        time.sleep(60)


RNS.Reticulum(sys.argv[1])
roles = {"echo": echo, "call": call, "overtake": overtake, "relay": relay}
roles[sys.argv[2]](*map(bytes.fromhex, sys.argv[3:]))
