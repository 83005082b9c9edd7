"""A shared to-do list, through `lofleet serve`: `todo.py REPO [ITEM]`.

It adds ITEM, and then prints the list each time that any member changes it.
"""

import json
import os
import sys
from http.client import HTTPResponse
from pathlib import Path
from urllib.parse import quote
from urllib.request import ProxyHandler, Request, build_opener

home = Path(os.environ.get("LOFLEET_HOME", "~/.local/share/lofleet/home")).expanduser()
token = (home / "api-token").read_text().strip()
server = os.environ.get("LOFLEET_SERVE_LISTEN", "127.0.0.1:3011")
repo = f"http://{server}/v0/repos/{quote(sys.argv[1], safe='')}"


def call(method: str, path: str, body: object = None) -> HTTPResponse:
    data = None if body is None else json.dumps(body).encode()
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    request = Request(repo + path, data, headers, method=method)
    # A proxy must not see the token.
    response: HTTPResponse = build_opener(ProxyHandler({})).open(request)
    return response


for item in sys.argv[2:]:
    call("PATCH", "/docs/todo", {item: {"done": False}})

for line in call("GET", "/changes"):
    if line.strip() in (b"event: ready", b"event: document", b"event: start-over"):
        print(json.dumps(json.load(call("GET", "/docs/todo"))), flush=True)
