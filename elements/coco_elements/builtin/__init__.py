"""One package for each built-in element type, with its config and its kernels side by side.

The operator checks configs and must not load numba. So a type's package imports its `element`
module only when one of that module's names is asked for.
"""

import importlib
from collections.abc import Callable
from typing import Any


def import_on_use(package: str) -> Callable[[str], Any]:
    """Returns a `__getattr__` through which a package offers the names of its `element` module."""

    def get_name(name: str) -> Any:
        if name.startswith("__") or name in ("config", "element"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}.element"), name)

    return get_name
