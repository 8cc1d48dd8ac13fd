"""Resolves an element's `rulesFrom`, which takes its rules from a ConfigMap."""

import base64
import binascii
import re
from collections.abc import Mapping
from typing import Any

from coco.api.schema import SUBDOMAIN
from coco.api.status import Problem
from coco_elements.builtin.rules.rule_files import decode

# The entries of each ConfigMap, by its name and then by their key.
ConfigMapTexts = Mapping[str, Mapping[str, str]]


def texts(config_map: Mapping[str, Any]) -> dict[str, str]:
    """Returns a ConfigMap's entries, including `binaryData`, where kubectl puts UTF-16 files."""
    found = {}
    for section in ("binaryData", "data"):
        entries = config_map.get(section)
        for key, value in entries.items() if isinstance(entries, dict) else ():
            try:
                found[str(key)] = (
                    str(value) if section == "data" else decode(base64.b64decode(value))
                )
            except (binascii.Error, TypeError, ValueError):
                continue  # The API server would refuse this entry, so it counts as missing.
    return found


def config_map_name(config: object) -> str | None:
    """Returns the name of the ConfigMap that an element's config refers to, if any."""
    source = config.get("rulesFrom") if isinstance(config, dict) else None
    name = source.get("configMap") if isinstance(source, dict) else None
    return name if isinstance(name, str) and re.fullmatch(SUBDOMAIN, name) else None


def fill_in(config: dict[str, Any], maps: ConfigMapTexts) -> dict[str, Any] | Problem:
    """Replaces the reference by the rules, so that editing them counts as editing the chain."""
    if (name := config_map_name(config)) is None or {"file", "text"} & config["rulesFrom"].keys():
        return config
    source, at = dict(config["rulesFrom"]), ("rulesFrom", "configMap")
    if (entries := maps.get(source.pop("configMap"))) is None:
        return Problem("ConfigMapNotFound", f"there is no ConfigMap {name} here", at)
    key = str(source.pop("key", next(iter(entries)) if len(entries) == 1 else ""))
    if key not in entries:
        message = f"must be one of the keys of ConfigMap {name}: {', '.join(sorted(entries))}"
        return Problem("InvalidConfig", message, ("rulesFrom", "key"))
    return config | {"rulesFrom": source | {"text": entries[key]}}
