"""Keeps the former paths of moved modules importable, for plug-ins that still use them.

A former module is empty, and looks each name up in the modules that replaced it. Those are imported
only then, so the operator loads no numba on their account.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "coco_elements."
# Each former module, and the modules that have its names now.
MOVED = {
    "builtin.rules": ["builtin.rules.table"],
    "capture": ["capture.pcap_file"],
    "catalog": ["registry"],
    "configs.alert": ["builtin.alert.config"],
    "configs.analyzer": ["builtin.analyzer.config"],
    "configs.classifier": [
        "builtin.classifier.config",
        "builtin.firewall.config",
        "builtin.rules.config",
    ],
    "configs.loadbalancer": ["builtin.loadbalancer.config"],
    "configs.logger": ["builtin.logger.config"],
    "configs.nat": ["builtin.nat.config"],
    "configs.ratelimiter": ["builtin.ratelimiter.config"],
    "configs.rule_files": ["builtin.rules.rule_files"],
    "kinds": ["factory"],
    "link_types": ["capture.link_types"],
    "plan": ["protocol.plan"],
    "rates": ["configs.rates"],
    "report": ["protocol.report"],
}


def forward_names(former: str, submodules: tuple[str, ...] = ()) -> Callable[[str], Any]:
    """Returns the `__getattr__` of a former module.

    A module that has become a package calls this itself, and lists its `submodules`, which the
    import system asks for as attributes before it loads them.
    """
    paths = [_PREFIX + path for path in MOVED[former.removeprefix(_PREFIX)]]

    def get_name(name: str) -> Any:
        modules = map(importlib.import_module, paths)
        if name == "__all__":
            return [key for module in modules for key in vars(module) if not key.startswith("_")]
        if not name.startswith("__") and name not in submodules:
            for module in modules:
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {former!r} has no attribute {name!r}")

    return get_name


class _Finder(MetaPathFinder, Loader):
    """Makes the former modules that have no file."""

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        moved = fullname.startswith(_PREFIX) and fullname.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(fullname, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forward_names(module.__name__)


def install() -> None:
    """Adds the finder after Python's own, so that a real module always comes first."""
    sys.meta_path.append(_Finder())
