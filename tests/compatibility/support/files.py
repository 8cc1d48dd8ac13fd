"""Reads and writes the JSON files of a recorded release."""

import json


def read(path):
    return json.loads(path.read_text())


def write(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(_format(value, "") + "\n")


def _format(value, indent):
    """Puts whatever fits on one line, which keeps the files short and their diffs readable."""
    line, inner = json.dumps(value, sort_keys=True), indent + " "
    if len(line) <= 160 or not isinstance(value, dict | list):
        return line
    if isinstance(value, list):
        rows, (start, end) = [_format(item, inner) for item in value], "[]"
    else:
        rows = [f"{json.dumps(key)}: {_format(value[key], inner)}" for key in sorted(value)]
        start, end = "{}"
    return f"{start}\n{inner}" + f",\n{inner}".join(rows) + f"\n{indent}{end}"
