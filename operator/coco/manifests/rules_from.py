"""Rules that an element takes from a ConfigMap of its namespace."""

import base64
import binascii
import re
from collections.abc import Mapping
from typing import Any

from coco.api.schema import SUBDOMAIN
from coco.api.status import Problem
from coco_elements.builtin.rules.rule_files import decode

# The texts of each ConfigMap, by its name and their key.
Maps = Mapping[str, Mapping[str, str]]


def texts(config_map: Mapping[str, Any]) -> dict[str, str]:
    """kubectl puts a file that is not UTF-8 under `binaryData`."""
    found = {}
    for part in ("binaryData", "data"):
        entries = config_map.get(part)
        for key, value in entries.items() if isinstance(entries, dict) else ():
            try:
                found[str(key)] = str(value) if part == "data" else decode(base64.b64decode(value))
            except (binascii.Error, TypeError, ValueError):
                continue  # The API server would refuse it, and so it is missing.
    return found


def named_by(config: object) -> str | None:
    source = config.get("rulesFrom") if isinstance(config, dict) else None
    name = source.get("configMap") if isinstance(source, dict) else None
    return name if isinstance(name, str) and re.fullmatch(SUBDOMAIN, name) else None


def fill_in(config: dict[str, Any], maps: Maps) -> dict[str, Any] | Problem:
    """Puts the text in place of the reference, so that an edit of it is an edit of the chain."""
    if (name := named_by(config)) is None or {"file", "text"} & config["rulesFrom"].keys():
        return config
    source, at = dict(config["rulesFrom"]), ("rulesFrom", "configMap")
    if (entries := maps.get(source.pop("configMap"))) is None:
        return Problem("ConfigMapNotFound", f"there is no ConfigMap {name} here", at)
    key = str(source.pop("key", next(iter(entries)) if len(entries) == 1 else ""))
    if key not in entries:
        message = f"must be one of the keys of ConfigMap {name}: {', '.join(sorted(entries))}"
        return Problem("InvalidConfig", message, ("rulesFrom", "key"))
    return config | {"rulesFrom": source | {"text": entries[key]}}
