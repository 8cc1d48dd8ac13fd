"""Loads element types, built in or plugged in, and makes instances of them."""

import pkgutil
from functools import cache
from typing import Any

from pydantic import ValidationError

from coco_elements.protocol.report import BAD_CONFIG
from coco_elements.registry import BUILTIN, plugins
from coco_elements.sdk import Element
from coco_elements.sdk.element import Log
from coco_elements.sdk.state import FAULTS

# An element instance, or the message that says why it could not be made.
Built = Element[Any] | str


@cache
def load(kind: str) -> type[Element[Any]] | str:
    """Returns the class of an element type, or a message that says why it cannot be loaded."""
    if kind in BUILTIN:
        builtin: type[Element[Any]] = pkgutil.resolve_name(BUILTIN[kind].implementation)
        return builtin
    if kind not in plugins():
        return f"there is no element type {kind} here, only {', '.join([*BUILTIN, *plugins()])}"
    try:
        found = plugins()[kind].load()
    except FAULTS as error:
        return f"the plug-in {kind} cannot be loaded: {type(error).__name__}: {error}"
    if isinstance(found, type) and issubclass(found, Element):
        return found
    return f"the plug-in {kind} is not an Element class"


def build(kind: str, name: str, config: str, log: Log) -> Built:
    """Makes an element from its config in JSON, or returns a message that says why it cannot."""
    if isinstance(found := load(kind), str):
        return found
    try:
        return found(name, found.config_type().model_validate_json(config), log)
    except ValidationError as error:
        problems = (": ".join(map(str, (*p["loc"], p["msg"]))) for p in error.errors()[:3])
        return BAD_CONFIG + "; ".join(problems)
    except ValueError as error:
        return f"{BAD_CONFIG}{error}"
    except FAULTS as error:
        return f"{type(error).__name__}: {error}"
