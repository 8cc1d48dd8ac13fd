"""The types of a rule's fields. A field holds one value, or a list of them if it names several."""

import difflib
import re
import reprlib
from collections.abc import Callable, Iterable
from typing import Annotated, Literal, TypeVar

from pydantic import BeforeValidator, PlainValidator

from coco_elements.builtin.rules.names import ICMP_TYPES, SERVICES
from coco_elements.configs.fields import Network, parse_network, parse_ports, parse_protocol

MAX_RULES = 50_000
ALL_PORTS = 0, 65535
_ACTIONS = {"accept": "allow", "permit": "allow", "deny": "drop"}
_ONE_WORD = re.compile(r"[^,\s]+")
T = TypeVar("T")


def each(value: T | list[T] | None) -> list[T]:
    """Returns the values that a field names, which are none if it is omitted."""
    return value if isinstance(value, list) else [] if value is None else [value]


def is_any(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "any"


def lower_case(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _action(value: object) -> object:
    return _ACTIONS.get(value.lower(), value.lower()) if isinstance(value, str) else value


def _one_or_more(parse: Callable[[object], T], anything: T) -> PlainValidator:
    """Accepts a value, a list, text with commas, or `any`, which gives `anything`."""

    def validate(value: object) -> T | list[T]:
        if is_any(value):
            return anything
        if isinstance(value, int) or (isinstance(value, str) and _ONE_WORD.fullmatch(value)):
            return parse(value)
        items: list[object] = []
        for item in value if isinstance(value, list) else [value]:
            items += map(str.strip, item.split(",", MAX_RULES)) if isinstance(item, str) else [item]
            if len(items) > MAX_RULES:
                raise ValueError(f"lists more than {MAX_RULES} values")
        if items in ([], [""]):
            raise ValueError("is empty, so the rule would match nothing; for everything, write any")
        if any(map(is_any, items)):
            raise ValueError("any must stand alone, and not in a list")
        values = list(dict.fromkeys(map(parse, items)))
        return values if len(values) > 1 else values[0]

    return PlainValidator(validate)


def _unknown(value: object, kind: str, names: Iterable[str]) -> ValueError:
    close = difflib.get_close_matches(str(value)[:40].lower(), names, 1)
    hint = f"; did you mean {close[0]}?" if close else ""
    return ValueError(f"{reprlib.repr(value)} is not {kind}{hint}")


def _ports(value: object) -> tuple[int, int]:
    if not isinstance(value, str) or not value[:1].isalpha():
        return parse_ports(value)
    if port := SERVICES.get(value.lower()):
        return port, port
    raise _unknown(value, "a port or the name of a known service", SERVICES)


def _icmp_type(value: object) -> int | str:
    """A name stays a name, since its number depends on the IP version."""
    if (text := str(value).lower()) in ICMP_TYPES:
        return text
    if re.fullmatch(r"[0-9]{1,3}", text) and int(text) <= 255:
        return int(text)
    raise _unknown(value, "a number up to 255 or the name of an ICMP type", ICMP_TYPES)


Action = Annotated[Literal["allow", "drop", "reject"], BeforeValidator(_action)]
Networks = Annotated[Network | list[Network] | None, _one_or_more(parse_network, None)]
Protocols = Annotated[int | list[int] | None, _one_or_more(parse_protocol, None)]
PortRanges = Annotated[tuple[int, int] | list[tuple[int, int]], _one_or_more(_ports, ALL_PORTS)]
IcmpTypes = Annotated[int | str | list[int | str] | None, _one_or_more(_icmp_type, None)]
