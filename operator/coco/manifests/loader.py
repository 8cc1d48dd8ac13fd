"""Turns manifest files into requests, and finds the errors that a cluster would report."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pydantic import ValidationError

from coco.api.chain import MOST_CHAINS, ServiceChain
from coco.api.profile import ElementProfile
from coco.api.schema import GROUP
from coco.api.status import Problem
from coco.manifests import documents, rules_from, validation_errors
from coco.manifests.documents import Document
from coco.manifests.resolve import Chain, Request, resolve
from coco.manifests.shared_elements import find_conflict

_KINDS: dict[str, type[ServiceChain | ElementProfile]] = {
    "ServiceChain": ServiceChain,
    "ElementProfile": ElementProfile,
}
_MOST_BYTES = 1536 << 10  # etcd's default


class Diagnostic(NamedTuple):
    """An error in the user's input, and where it is."""

    file: str
    line: int | None
    message: str
    resource: str = ""
    field: str = ""

    def __str__(self) -> str:
        where = f"{self.file}:{self.line}" if self.line else self.file
        return ": ".join(filter(None, (where, self.resource, self.field, self.message)))


class _Source(NamedTuple):
    """One object of a manifest, and the file that it came from."""

    file: str
    document: Document

    def diagnostic(self, problem: Problem) -> Diagnostic:
        value = self.document.value if isinstance(self.document.value, dict) else {}
        metadata = value.get("metadata")
        name = metadata.get("name", "") if isinstance(metadata, dict) else ""
        resource = f"{value.get('kind') or ''} {name}".strip()
        line, path = self.document.line(problem.field), validation_errors.field_path(problem.field)
        return Diagnostic(self.file, line, problem.message, resource, path)


@dataclass
class Manifests:
    """What a set of manifest files asks for, and what is wrong with them."""

    # By namespace, then by name, in the order of the files.
    requests: dict[str, dict[str, Request]] = field(default_factory=dict)
    profiles: int = 0
    diagnostics: list[Diagnostic] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)


def _objects(document: Document) -> Iterator[Document]:
    """Yields the items of a document that is a list, and otherwise the document itself."""
    value, node = document
    if isinstance(value, dict) and str(value.get("kind")).endswith("List") and "items" in value:
        node = [item for key, item in node.value if key.value == "items"][-1]
        value = value["items"] or []
    if isinstance(value, list):
        for item, item_node in zip(value, node.value, strict=False):
            yield from _objects(Document(item, item_node))
    else:
        yield document


def _parse(value: object) -> ServiceChain | ElementProfile | list[Problem]:
    """Returns the resource or its problems. An object of another API group has no problems."""
    if not isinstance(value, dict) or not {"apiVersion", "kind"} <= value.keys():
        # A kustomization file may leave both out, and a folder of manifests often holds one.
        if isinstance(value, dict) and "resources" in value:
            return []
        return [Problem("InvalidSpec", "a manifest needs apiVersion and kind")]
    if model := _KINDS.get(str(value["kind"])):
        try:
            resource = model.model_validate(value)
        except ValidationError as error:
            return validation_errors.problems(error, "InvalidSpec")
        if (
            len(json.dumps(value["spec"], separators=(",", ":"), skipkeys=True, default=repr))
            > _MOST_BYTES
        ):
            message = (
                "is over the 1.5 MiB that a cluster stores; put long rule lists under rulesFrom"
            )
            return [Problem("InvalidSpec", message, ("spec",))]
        return resource
    if str(value["apiVersion"]).startswith(GROUP):
        return [Problem("InvalidSpec", f"must be {' or '.join(_KINDS)}", ("kind",))]
    return []


def _sources(
    files: Iterable[tuple[str, bytes]], diagnostics: list[Diagnostic]
) -> Iterator[_Source]:
    for file, data in files:
        try:
            for document in documents.read(data):
                yield from (_Source(file, item) for item in _objects(document))
        except documents.ParseError as error:
            diagnostics.append(Diagnostic(file, error.line, str(error)))


def _conflicts(chains: dict[str, Chain]) -> Iterator[tuple[str, Problem]]:
    """Yields the conflicts over shared elements.

    Each is reported on the later chain in the files, as the operator reports it on the newer one.
    """
    while conflict := find_conflict(chains.values()):
        last = next(name for name in reversed(chains) if name in conflict.chains)
        del chains[last]
        yield last, conflict.problem(last)._replace(field=("spec", "elements"))


def load(files: Iterable[tuple[str, bytes]]) -> Manifests:
    """Loads files, which are given as pairs of a name and the content."""
    found = Manifests()
    sources: dict[tuple[str, str, str], _Source] = {}
    chains: dict[str, list[ServiceChain]] = defaultdict(list)
    profiles: dict[str, dict[str, ElementProfile]] = defaultdict(dict)
    maps: dict[str, dict[str, dict[str, str]]] = defaultdict(dict)
    for source in _sources(files, found.diagnostics):
        match source.document.value:
            case {
                "apiVersion": "v1",
                "kind": "ConfigMap",
                "metadata": {"name": str(map_name), **more},
            }:
                map_namespace = str(more.get("namespace") or "default")
                maps[map_namespace][map_name] = rules_from.texts(source.document.value)
        resource = _parse(source.document.value)
        if isinstance(resource, list):
            found.diagnostics += map(source.diagnostic, resource)
            continue
        namespace, name = resource.metadata.namespace, resource.metadata.name
        first = sources.setdefault((resource.kind, namespace, name), source)
        if first is not source:
            if _parse(first.document.value) != resource:
                message = f"is defined differently at {first.file}:{first.document.line(())}"
                found.diagnostics.append(source.diagnostic(Problem("Duplicate", message)))
        elif isinstance(resource, ServiceChain):
            chains[namespace].append(resource)
        else:
            profiles[namespace][name] = resource
            found.profiles += 1
    # A profile with errors is reported once, and not again as missing by each chain that uses it.
    hidden = {"ProfileNotFound"} if found.diagnostics else set()
    for namespace, resources in chains.items():
        requests = {
            r.metadata.name: resolve(r, profiles[namespace], maps[namespace]) for r in resources
        }
        found.requests[namespace] = requests
        for name in list(requests)[MOST_CHAINS:][:1]:
            problem = Problem("NoRoom", f"a namespace can have {MOST_CHAINS} chains")
            found.diagnostics.append(sources["ServiceChain", namespace, name].diagnostic(problem))
        problems = [(name, p) for name, r in requests.items() for p in r.problems]
        problems += _conflicts({name: r.chain for name, r in requests.items() if r.chain})
        found.diagnostics += [
            sources["ServiceChain", namespace, name].diagnostic(problem)
            for name, problem in problems
            if problem.reason not in hidden
        ]
        found.warnings += [
            sources["ServiceChain", namespace, name].diagnostic(warning)
            for name, request in requests.items()
            for warning in request.warnings
        ]
    return found
