"""Tells which rules a core of format version 1 can read. It refuses lists and most names."""

import re
from typing import Any

from coco_elements.builtin.rules import rule_files
from coco_elements.builtin.rules.fields import MAX_RULES

_NETWORK, _PORTS = r"[0-9][^,\s]*|[0-9a-fA-F]*:[^,\s]*", r"[0-9]+( *- *[0-9]+)?"
_PATTERNS = {
    "action": "allow|drop",
    "from": "ingress|egress|any",
    "src": _NETWORK,
    "dst": _NETWORK,
    "protocol": "[0-9a-zA-Z]+",
    "srcPorts": _PORTS,
    "dstPorts": _PORTS,
}


def can_read(config: dict[str, Any]) -> bool:
    """Takes a valid config as parsed JSON. Only the core can tell for the rules in a `file`."""
    source = config.get("rulesFrom", {})
    _, more = rule_files.parse(source.get("text", ""), "allow", MAX_RULES)
    defaults = [
        {"action": config.get("default", "allow")},
        {"action": source.get("action", "allow")},
    ]
    rules: list[Any] = [*defaults, *config.get("rules", ()), *more]
    return all(
        key in _PATTERNS and re.fullmatch(_PATTERNS[key], str(value))
        for rule in rules
        for key, value in rule.items()
    )
