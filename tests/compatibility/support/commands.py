"""Runs `coco` on recorded inputs, and returns what a script that calls it could rely on."""

import contextlib
import io
import json
import runpy
import struct
import subprocess
import sys
from pathlib import Path
from unittest import mock

from tests.compatibility.support.compare import shape

# These start cores and handle signals, so they get a process of their own.
_STARTS_CORES = "run", "profile"
# Values that may change from run to run or from release to release. Only their type is compared.
_FREE_VALUES = "message", "start", "end", "time"


def coco(*words):
    """Returns the exit status and the standard output."""
    if words[0] in _STARTS_CORES:
        done = subprocess.run([sys.executable, "-m", "coco", *words], stdout=subprocess.PIPE)
        return done.returncode, done.stdout.decode()
    output, status = io.StringIO(), 0
    with mock.patch.object(sys, "argv", ["coco", *words]), contextlib.redirect_stdout(output):
        try:
            runpy.run_module("coco", run_name="__main__")
        except SystemExit as stop:
            status = stop.code
    return status, output.getvalue()


def outcome(line, exact, inputs, scratch):
    """Runs a command in an empty folder. Without `exact`, only keys and types are returned."""
    for path in inputs.iterdir():
        (scratch / path.name).symlink_to(path)
    with contextlib.chdir(scratch):
        status, text = coco(*line.split(), "-o", "json")
        output = json.loads(text)
        found = {"status": status, "output": _stable(output) if exact else shape(output)}
        if Path("out.pcap").exists():
            found["frames"] = [frame.hex() for frame in _read_pcap(Path("out.pcap"))]
        if Path("records.jsonl").exists():
            records = map(json.loads, Path("records.jsonl").read_text().splitlines())
            found["records"] = _stable(sorted(records, key=_flow_of))
    return found


def _flow_of(record):
    return record["record"], record["src"], record["srcPort"]


def _stable(value):
    if isinstance(value, list):
        return [_stable(item) for item in value]
    if isinstance(value, dict):
        return {k: shape(v) if k in _FREE_VALUES else _stable(v) for k, v in value.items()}
    return value


def _read_pcap(path):
    data, at = path.read_bytes(), 24
    while at < len(data):
        (length,) = struct.unpack_from("<I", data, at + 8)
        yield data[at + 16 : at + 16 + length]
        at += 16 + length
