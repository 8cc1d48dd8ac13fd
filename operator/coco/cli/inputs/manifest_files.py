"""Reads the manifests that the command line names: files, folders and standard input."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from coco.cli.errors import BAD_INPUT, CommandError
from coco.cli.views.terminal import printable
from coco.manifests import documents, loader
from coco.manifests.loader import Diagnostic, Manifests

_SUFFIXES = {".yaml", ".yml", ".json"}
_MOST_WARNINGS = 20


def _files(names: Sequence[str], diagnostics: list[Diagnostic]) -> Iterator[tuple[str, bytes]]:
    for name in names:
        if name == "-":
            yield "<stdin>", sys.stdin.buffer.read(documents.MAX_BYTES + 1)
            continue
        paths = [top := Path(name)]
        if top.is_dir():
            paths = sorted(
                path
                for path in top.rglob("*")
                if path.suffix.lower() in _SUFFIXES
                and path.is_file()
                and not any(part.startswith(".") for part in path.relative_to(top).parts)
            )
        for path in paths:
            try:
                with path.open("rb") as file:
                    yield str(path), file.read(documents.MAX_BYTES + 1)
            except OSError as error:
                diagnostics.append(Diagnostic(str(path), None, f"cannot be read: {error.strerror}"))


def read_manifests(names: Sequence[str], need_chains: bool = True) -> Manifests:
    """Loads the manifests and prints their warnings, or raises CommandError with every error."""
    unreadable: list[Diagnostic] = []
    found = loader.load(_files(names, unreadable))
    if diagnostics := unreadable or found.diagnostics:
        raise CommandError(BAD_INPUT, *diagnostics)
    if not found.requests and (need_chains or not found.profiles):
        raise CommandError(BAD_INPUT, f"there is no ServiceChain in {', '.join(names)}")
    for warning in found.warnings[:_MOST_WARNINGS]:
        print(printable(f"warning: {warning}"), file=sys.stderr)
    if (more := len(found.warnings) - _MOST_WARNINGS) > 0:
        print(f"and {more} more warnings", file=sys.stderr)
    return found
