"""A plain Reticulum node for the tests: `node.py FOLDER echo`, or `node.py FOLDER call ADDRESS`.

The first echoes what comes on its links, and announces a crowd of other destinations and asks for
unknown ones all the while. The second sends packets to it and checks what comes back.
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


def connect(address):
    while True:
        if RNS.Transport.await_path(address, timeout=10):
            identity = RNS.Identity.recall(address)
            kind = (RNS.Destination.OUT, RNS.Destination.SINGLE)
            link = RNS.Link(RNS.Destination(identity, *kind, "test", "echo"))
            while link.status not in (RNS.Link.ACTIVE, RNS.Link.CLOSED):
                time.sleep(0.1)
            if link.status == RNS.Link.ACTIVE:
                return link


def call(address):
    answers = queue.Queue()
    while True:
        link = connect(address)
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


RNS.Reticulum(sys.argv[1])
if sys.argv[2] == "echo":
    echo()
else:
    call(bytes.fromhex(sys.argv[3]))
