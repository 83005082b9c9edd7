"""Checks a description, and answers that were given, which come on stdin as JSON."""

import json
import re
import sys

from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

description, answers = json.load(sys.stdin)
validate(description)
components = description["components"]
operations = {
    (method.upper(), path): operation
    for path, item in description["paths"].items()
    for method, operation in item.items()
    if method != "parameters"
}
untried = set(operations)
for method, url, status, kind, body in answers:
    [key] = [
        (verb, path)
        for verb, path in operations
        if verb == method
        and re.fullmatch(re.sub(r"{\w+}", "[^/]+", path.replace("{name}", ".+")), url.split("?")[0])
    ]
    response = operations[key]["responses"][str(status) if status < 400 else "default"]
    if "$ref" in response:
        response = components["responses"][response["$ref"].split("/")[-1]]
    schema = response["content"][kind].get("schema")
    if schema:
        Draft202012Validator({**schema, "components": components}).validate(body)
    if status < 400:
        untried.discard(key)
assert not untried, untried
