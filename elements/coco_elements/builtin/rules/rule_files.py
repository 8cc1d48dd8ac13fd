"""Reads rules from ClassBench's format, or from a YAML or JSON list."""

import codecs
import ipaddress
import re
from pathlib import Path

import yaml

_MAX_BYTES = 16 << 20
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_RANGE = r"([0-9]+)\s*:\s*([0-9]+)"
# Fields after the protocol, such as TCP flags, are ignored.
_CLASSBENCH = re.compile(
    rf"@([0-9a-f.:/]+)\s+([0-9a-f.:/]+)\s+{_RANGE}\s+{_RANGE}\s+0x([0-9a-f]{{1,2}})/0x(00?|ff)(\s.*)?",
    re.IGNORECASE,
)


def decode(data: bytes) -> str:
    """Decodes UTF-8 or UTF-16. Invalid bytes are replaced, so that `parse` reports their line."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8-sig", "replace")


def load(path: Path) -> str:
    """Returns the text of a rule file. Raises ValueError if it is unreadable or too large."""
    try:
        if path.exists() and not path.is_file():
            raise ValueError(f"rulesFrom: {path} is not a regular file")
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"rulesFrom: {path} cannot be read: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise ValueError(f"rulesFrom: {path} is over the limit of {_MAX_BYTES >> 20} MiB")
    return decode(data)


def _classbench(number: int, line: str, action: str) -> dict[str, object]:
    try:
        if not (match := _CLASSBENCH.fullmatch(line)):
            raise ValueError("it needs two networks, two port ranges and a protocol like 0x06/0xFF")
        src, dst = (str(ipaddress.ip_network(text, strict=False)) for text in match.group(1, 2))
    except ValueError as error:
        raise ValueError(f"rulesFrom: line {number} is no ClassBench rule: {error}") from None
    rule: dict[str, object] = {"action": action, "src": src, "dst": dst}
    for key, ports in (("srcPorts", match.group(3, 4)), ("dstPorts", match.group(5, 6))):
        if ports != ("0", "65535"):
            rule[key] = "-".join(ports)
    return rule | ({"protocol": int(match[7], 16)} if int(match[8], 16) else {})


def _listed(text: str) -> list[object]:
    """Parses a YAML list. Aliases and deep nesting are refused, since they can exhaust memory."""
    try:
        depth = 0
        for event in yaml.parse(text, _LOADER):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if isinstance(event, yaml.AliasEvent) or depth > 3:
                raise ValueError("rulesFrom: must be a flat list of rules, with no aliases")
        rules = yaml.load(text, _LOADER)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise ValueError(f"rulesFrom: line {mark.line + 1 if mark else 1} is not YAML") from None
    if not isinstance(rules, list):
        raise ValueError("rulesFrom: holds neither ClassBench lines nor a YAML list of rules")
    return rules


def parse(text: str, action: str, most: int) -> tuple[list[str], list[object]]:
    """Returns each rule's position, for error messages, and its fields, not yet validated.

    `action` is given to ClassBench rules. More than `most` rules raise ValueError.
    """
    text = text.removeprefix("\ufeff")
    lines = [(n, line.strip()) for n, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line and not line.startswith("#")]
    rules: list[object]
    if not lines or lines[0][1].startswith("@"):
        rules = [_classbench(*line, action) for line in lines[: most + 1]]
        places = [f"line {number}" for number, _ in lines]
    else:
        rules = _listed(text)
        places = [f"rule {number + 1}" for number in range(len(rules))]
    if len(rules) > most:
        raise ValueError(f"rulesFrom: holds more than the {most} rules that there is room for")
    return places, rules
