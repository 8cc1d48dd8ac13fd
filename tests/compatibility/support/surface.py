"""Describes the public surface of whichever coco-sfc this Python imports, as JSON values.

It uses no internal name, so the same code describes a release and the working tree.
"""

import argparse
import ast
import contextlib
import importlib
import inspect
import io
import json
import pkgutil
import re
import runpy
import tomllib
import typing
import warnings
from functools import cache
from unittest import mock

import numpy as np
import pydantic
import yaml

from tests.compatibility.support.compare import as_keys

BUILTIN = {
    "alert": "Alert",
    "analyzer": "Analyzer",
    "classifier": "Classifier",
    "firewall": "Firewall",
    "loadbalancer": "LoadBalancer",
    "logger": "Logger",
    "nat": "Nat",
    "ratelimiter": "RateLimiter",
}
# A flag's type is known by which of these it accepts, and by what it makes of them.
_FLAG_VALUES = (
    *("-1", "0", "0.01", "0.1", "0.9", "1", "256", "1000", "65534", "16777216"),
    *("word", "::1", "10.0.0.1", "400MB/s", "http://prometheus:9090", '[{"podSelector": {}}]'),
)
_MAKE_INTERNALS = {"BIN", "INSTALLED", "LOCK"}


def builtin_class(kind):
    return getattr(importlib.import_module(f"coco_elements.builtin.{kind}"), BUILTIN[kind])


def sdk_modules():
    package = importlib.import_module("coco_elements.sdk")
    inner = pkgutil.walk_packages(package.__path__, "coco_elements.sdk.")
    names = "coco_elements.sdk", *(module.name for module in inner), "coco_elements.testing"
    return [importlib.import_module(name) for name in names]


def python_api(names):
    """Describes those of the names that exist. `names` has a list of them for each module."""
    found = {}
    for module_name, wanted in names.items():
        with contextlib.suppress(ModuleNotFoundError):
            module = importlib.import_module(module_name)
            found[module_name] = {
                name: describe(getattr(module, name)) for name in wanted if hasattr(module, name)
            }
    return found


def describe(value):
    value = getattr(value, "py_func", value)  # A kernel keeps its Python function there.
    if typing.get_origin(value) is typing.Annotated:
        return {"numba type": re.sub(r"\s", "", str(value.__metadata__[0]))}
    if isinstance(value, np.dtype):
        return {"layout": str(value.descr), "size": value.itemsize}
    if isinstance(value, property):
        return {"readable": True} | ({"writable": True} if value.fset else {})
    if inspect.isclass(value) and _is_ours(value):
        return _describe_class(value)
    if inspect.isroutine(value) and _is_ours(value):
        return {"$parameters": _parameters(value)}
    if isinstance(value, bool | int | float | str | bytes | tuple | None):
        return {"value": repr(value)}
    return {}


def _is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("coco_elements")


def _parameters(function):
    """Most parameters can be given by position or by name, so that kind is left out."""
    return [
        {"name": parameter.name}
        | (
            {}
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            else {"kind": parameter.kind.name}
        )
        | ({} if parameter.default is parameter.empty else {"default": repr(parameter.default)})
        for parameter in inspect.signature(function).parameters.values()
    ]


def _describe_class(cls):
    if issubclass(cls, pydantic.BaseModel):
        return {"$schema": config_schema(cls), "attributes": as_keys(cls.model_fields)}
    ours = [base for base in cls.__mro__ if _is_ours(base)]
    members = {name for base in ours for name in vars(base) if name[0] != "_" or name == "__len__"}
    described = {name: describe(getattr(cls, name)) for name in members}
    attributes = {name for base in ours for name in _instance_attributes(base)}
    return {
        "$parameters": _parameters(cls),
        "$required": sorted(getattr(cls, "__abstractmethods__", ())),
        "bases": as_keys(b.__name__ for b in ours[1:] if ".sdk." in b.__module__),
        "members": {name: {} for name in attributes} | described,
    }


@cache
def _instance_attributes(cls):
    stores = (
        node
        for node in ast.walk(ast.parse(inspect.getsource(cls)))
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    )
    return {n.attr for n in stores if ast.unparse(n.value) == "self" and n.attr[0] != "_"}


def config_schema(model):
    schema = model.model_json_schema()
    definitions = schema.pop("$defs", {})

    def resolved(node):
        if isinstance(node, list):
            return [resolved(item) for item in node]
        if not isinstance(node, dict):
            return node
        target = definitions[node["$ref"].rpartition("/")[2]] if "$ref" in node else {}
        return {key: resolved(value) for key, value in (target | node).items() if key != "$ref"}

    return without_wording(resolved(schema))


def without_wording(node):
    """Takes the descriptions and messages out of a schema, since they may change freely."""
    if isinstance(node, list):
        return [without_wording(item) for item in node]
    if not isinstance(node, dict):
        return node
    wording = "description", "title", "message"
    return {
        key: without_wording(value)
        for key, value in node.items()
        if not (key in wording and isinstance(value, str))
    }


def element_configs():
    return {kind: {"$schema": config_schema(builtin_class(kind).config_type())} for kind in BUILTIN}


def accepts(kind, config):
    try:
        builtin_class(kind).config_type().model_validate_json(json.dumps(config))
    except pydantic.ValidationError:
        return False
    return True


class _ParserFoundError(Exception):
    """Carries a command's parser out of the command, before anything runs."""


def _parser_of(module):
    def stop(parser, *_, **__):
        raise _ParserFoundError(parser)

    try:
        with (
            mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop),
            warnings.catch_warnings(),
        ):
            # Another test may have imported the module, which does no harm here.
            warnings.filterwarnings("ignore", ".* found in sys.modules", RuntimeWarning)
            runpy.run_module(module, run_name="__main__")
    except _ParserFoundError as found:
        return found.args[0]
    raise AssertionError(f"python -m {module} parsed no arguments")


def command_lines():
    return {module: flags(_parser_of(module)) for module in ("coco", "coco_elements.runtime")}


def flags(parser):
    found, required, positionals = {}, [], 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            found |= {verb: flags(inner) for verb, inner in action.choices.items()}
            continue
        positionals += not action.option_strings
        names = action.option_strings or [f"argument {positionals}"]
        found |= {name: _describe_flag(parser, action) for name in names}
        if action.required and action.nargs not in ("*", "?"):
            required += names
    return found | {"$required": required}


def _describe_flag(parser, action):
    accepted = {}
    for text in [] if action.nargs == 0 else action.choices or _FLAG_VALUES:
        with contextlib.suppress(argparse.ArgumentError), contextlib.redirect_stderr(io.StringIO()):
            accepted[text] = str(parser._get_value(action, text))
    return {
        "action": type(action).__name__,
        "nargs": action.nargs,
        "default": str(float(action.default) if type(action.default) is int else action.default),
        "accepts": accepted,
    }


def _yaml(path):
    return yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def crds(root):
    found = {}
    for path in sorted((root / "crds").glob("*.yaml")):
        spec = _yaml(path)["spec"]
        names = {k: as_keys(v) if isinstance(v, list) else v for k, v in spec["names"].items()}
        found[path.name] = {"group": spec["group"], "scope": spec["scope"], "names": names} | {
            version["name"]: {
                "served": version["served"],
                "subresources": version.get("subresources", {}),
                "columns": {c["name"]: c["jsonPath"] for c in version["additionalPrinterColumns"]},
                "$schema": without_wording(version["schema"]["openAPIV3Schema"]),
            }
            for version in spec["versions"]
        }
    return found


def chart(root):
    folder = root / "charts/coco"
    schema = json.loads((folder / "values.schema.json").read_text())
    rules = [
        r for group in _yaml(folder / "monitoring/alerts.yaml")["groups"] for r in group["rules"]
    ]
    return {
        "name": _yaml(folder / "Chart.yaml")["name"],
        "defaults": _yaml(folder / "values.yaml"),
        "$schema": without_wording(schema),
        "alerts": {r["alert"]: {"for": r["for"], "labels": r.get("labels", {})} for r in rules},
        "dashboard": json.loads((folder / "monitoring/dashboard.json").read_text())["uid"],
    }


def project(root):
    settings = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    makefile = (root / "Makefile").read_text()
    return {
        "name": settings["name"],
        "programs": as_keys(settings["scripts"]),
        "make targets": as_keys(re.findall(r"(?m)^([a-z-]+):", makefile)),
        "make variables": as_keys(set(re.findall(r"\$\(([A-Z_]+)\)", makefile)) - _MAKE_INTERNALS),
        "examples": as_keys(path.name for path in (root / "examples").iterdir()),
    }


def strings_in_source(root):
    """The product's string literals and keyword names. Reasons have no list to compare."""
    sources = [*(root / "operator").rglob("*.py"), *(root / "elements").rglob("*.py")]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_text()))]
    keywords = {node.arg for node in nodes if isinstance(node, ast.keyword)}
    strings = (n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str))
    # An annotation's name may be written with its prefix, or be joined to it.
    return keywords | {string.removeprefix("coco-sfc.io") for string in strings}
