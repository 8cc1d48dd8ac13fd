"""A null field of an element's config counts as omitted, which in a rule matches everything.

That is so because `kubectl apply` sometimes keeps a null and sometimes removes it. A null is often
a template's value that was never filled in, so each gets a warning.
"""

from collections.abc import Iterator
from typing import Any

from coco.api.status import Problem

NULL_FIELD = "NullField"
_MATCH_FIELDS = "src", "dst", "protocol", "srcPorts", "dstPorts", "icmpTypes"


def remove(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): remove(v) for key, v in value.items() if v is not None}
    return [remove(item) for item in value] if isinstance(value, list) else value


def warnings(value: object, at: tuple[str | int, ...]) -> Iterator[Problem]:
    """Yields one for each null field under the path `at`."""
    if isinstance(value, list):
        for index, item in enumerate(value):
            yield from warnings(item, (*at, index))
    for key, inner in value.items() if isinstance(value, dict) else ():
        if inner is not None:
            yield from warnings(inner, (*at, str(key)))
        elif key in _MATCH_FIELDS and at[-2:-1] == ("rules",):
            message = "is null, so the rule matches every value; if you mean that, write any"
            yield Problem(NULL_FIELD, message, (*at, key))
        else:
            yield Problem(NULL_FIELD, "is null, which counts as omitted", (*at, str(key)))
