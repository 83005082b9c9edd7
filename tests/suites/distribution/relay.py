"""A Nostr relay at HOST PORT, which keeps its events in memory."""

import asyncio
import sys

from nostr_sdk import LocalRelayBuilder, RateLimit


async def main():
    limit = RateLimit(max_reqs=500, notes_per_minute=10_000)
    relay = LocalRelayBuilder().addr(sys.argv[1]).port(int(sys.argv[2])).rate_limit(limit).build()
    await relay.run()
    print("listening", flush=True)
    await asyncio.Event().wait()


asyncio.run(main())
