"""Turns pydantic's validation errors into problems with readable messages."""

import reprlib
from collections.abc import Sequence

from pydantic import ValidationError

from coco.api.status import Problem

_PLAIN = {
    "missing": "is required",
    "extra_forbidden": "is not a known field",
    "model_type": "must be a mapping",
    "dict_type": "must be a mapping",
}


def field_path(path: Sequence[str | int]) -> str:
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in path).removeprefix(".")


def problems(error: ValidationError, reason: str, *prefix: str | int) -> list[Problem]:
    found = []
    for detail in error.errors():
        message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if detail["type"] in _PLAIN:
            message = _PLAIN[detail["type"]]
        elif detail["type"] == "string_type" and detail["loc"][-1] in ("throughput", "rate"):
            message = f"needs a unit, as in {reprlib.repr(detail['input'])}MB/s"
        elif message.startswith("must be") and detail["type"] != "value_error":
            message += f", not {reprlib.repr(detail['input'])}"
        found.append(
            Problem(reason, message, (*prefix, *(p for p in detail["loc"] if p != "[key]")))
        )
    return found


def summary(found: Sequence[Problem]) -> Problem:
    """Combines several problems into one that is short enough for a condition."""
    texts = [f"{field_path(p.field)}: {p.message}" if p.field else p.message for p in found[:3]]
    more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
    return Problem(found[0].reason, "; ".join(text[:300] for text in texts) + more)
