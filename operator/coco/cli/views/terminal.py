"""Prints text, tables and JSON to the terminal."""

import json
import sys
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table


def printable(text: str) -> str:
    """Escapes control characters, so a user's string cannot add lines or control the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def console(stderr: bool = False) -> Console:
    """Returns a console that interprets no markup, and uses long lines when writing to a file."""
    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(
        stderr=stderr, markup=False, emoji=False, highlight=False, width=None if terminal else 200
    )


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    found = table(*headers)
    for row in rows:
        found.add_row(*row)
    console().print(found)


def table(*headers: str) -> Table:
    """Returns an empty table. A header that starts with > makes its column right-aligned."""
    found = Table(box=None, pad_edge=False, header_style="bold")
    for header in headers:
        justify = "right" if header.startswith(">") else "left"
        found.add_column(header.lstrip(">"), justify=justify, overflow="fold")  # type: ignore[arg-type]
    return found
