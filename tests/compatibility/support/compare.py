"""Finds what a release offered and the working tree no longer does. Additions are no break.

Each function takes what was recorded and what is there now, and yields a sentence for each break.
"""

import math
import re

_LOWER_BOUNDS = {"minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties"}
_UPPER_BOUNDS = {"maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties"}
# A schema that drops one of these accepts more than before.
_RESTRICTIONS = {"pattern", "format", "const", "multipleOf", "uniqueItems"}
_WORDING = {"description", "title", "examples", "$schema"}
_RULES = "x-kubernetes-validations"
_VARIADIC = {"VAR_POSITIONAL", "VAR_KEYWORD"}


def breaks(old, new, path=""):
    """Every key must still be there with its value. A list must keep its length and its order.

    Values under the keys `$schema`, `$parameters` and `$required` have rules of their own.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                yield from _SPECIAL.get(key, breaks)(value, new[key], f"{path}/{key}")
            else:
                yield f"{path}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from breaks(*pair, f"{path}/{index}")
    elif not _same(old, new):
        yield f"{path} was {old!r} and is now {new!r}"


def _same(old, new):
    if {type(old), type(new)} <= {int, float}:
        return old == new if type(old) is type(new) is int else math.isclose(old, new, rel_tol=1e-6)
    return type(old) is type(new) and old == new


def _newly_required(old, new, path):
    for name in sorted(set(new) - set(old)):
        yield f"{path}: {name} is now required"


def _parameter_breaks(old, new, path):
    """Every call that worked must still work and mean the same, by position and by name."""
    now = {parameter["name"]: (place, parameter) for place, parameter in enumerate(new)}
    for place, parameter in enumerate(old):
        name, kind = parameter["name"], parameter.get("kind", "POSITIONAL_OR_KEYWORD")
        if name not in now:
            yield f"{path}: {name} is gone"
            continue
        new_place, current = now.pop(name)
        new_kind = current.get("kind", "POSITIONAL_OR_KEYWORD")
        if new_kind != kind and (kind in _VARIADIC or "kind" in current):
            yield f"{path}: {name} was {kind} and is now {new_kind}"
        if "POSITIONAL" in kind and new_place != place:
            yield f"{path}: {name} has moved from place {place} to {new_place}"
        if "default" in parameter:
            yield from breaks({"default": parameter["default"]}, current, f"{path}/{name}")
    added = (parameter for _, parameter in now.values() if parameter.get("kind") not in _VARIADIC)
    needed = [parameter["name"] for parameter in added if "default" not in parameter]
    yield from _newly_required((), needed, path)


def _schema_breaks(old, new, path):
    """A JSON schema must accept all that it accepted, and fill in the same defaults."""
    for key in sorted((old.keys() | new.keys()) - _WORDING):
        was, now, here = old.get(key), new.get(key), f"{path}/{key}"
        if key == "properties":
            for name, field in (was or {}).items():
                if name in (now or {}):
                    yield from _schema_breaks(field, now[name], f"{path}/{name}")
                else:
                    yield f"{path}/{name} is gone"
        elif key == "required":
            yield from _newly_required(was or (), now or (), path)
        elif key == _RULES:
            yield from _rule_breaks(old, new, path)
        elif isinstance(was, dict) and isinstance(now, dict) and key != "default":
            yield from _schema_breaks(was, now, here)
        elif key in ("anyOf", "oneOf") and was and now:
            for choice in was:
                found = min((list(_schema_breaks(choice, other, here)) for other in now), key=len)
                yield from found
        elif not _accepts_as_much(key, was, now):
            yield f"{here} was {was!r} and is now {now!r}"


def _accepts_as_much(key, was, now):
    if _same(was, now):
        return True
    if now is None:
        return key in _LOWER_BOUNDS | _UPPER_BOUNDS | _RESTRICTIONS | {"enum"}
    if was is None:
        return False
    if key == "enum":
        return set(was) <= set(now)
    return (key in _LOWER_BOUNDS and now < was) or (key in _UPPER_BOUNDS and now > was)


def _rule_breaks(old, new, path):
    """A CEL rule that the release lacked may refuse its resources, unless it is for a new field."""
    added_fields = _field_names(new) - _field_names(old)
    known = {rule["rule"] for rule in old.get(_RULES, ())}
    for rule in {rule["rule"] for rule in new.get(_RULES, ())} - known:
        if added_fields.isdisjoint(re.findall(r"\.(\w+)", rule)):
            yield f"{path} has a new rule: {rule}"


def _field_names(schema):
    fields = schema.get("properties", {})
    inner = [*fields.values(), *([schema["items"]] if "items" in schema else [])]
    return set(fields).union(*map(_field_names, inner))


_SPECIAL = {
    "$schema": _schema_breaks,
    "$parameters": _parameter_breaks,
    "$required": _newly_required,
}


def as_keys(names):
    """Returns names in the form in which `breaks` lets more be added."""
    return dict.fromkeys(sorted(names), True)


def shape(value):
    """Returns the keys and types of a JSON value, for output whose values differ between runs."""
    if isinstance(value, dict):
        return {key: shape(inner) for key, inner in value.items()}
    if isinstance(value, list):
        merged = {}
        for item in value:
            merged = _merge(merged, shape(item))
        return {"[]": merged}
    if value is None:
        return {}
    return {{bool: "boolean", str: "string"}.get(type(value), "number"): {}}


def _merge(first, second):
    return {key: _merge(first.get(key, {}), second.get(key, {})) for key in first | second}
