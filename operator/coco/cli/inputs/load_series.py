"""Reads a load series, with a time and a value on each row, from the common dialects of CSV."""

import contextlib
import csv
import io
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice, product

from coco.manifests import documents
from coco.manifests.documents import ParseError
from coco.simulation.replay import Point
from coco_elements.configs import rates

MAX_ROWS = 2_000_000
_MOST_HEADER_ROWS = 20
_FIGURE = re.compile(r"[-+.]?[0-9]")
_TIME = re.compile(r"(?i)(t|ts|time|timestamp|date|datetime|seconds?)\b")
_DATE = re.compile(r"[0-9]{4}[-/][0-9]{2}[-/][0-9]{2}")
_NUMBER = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"


def _number(text: str) -> float | None:
    # A thousands separator is accepted only where it cannot be a decimal mark.
    if re.fullmatch(
        r"[0-9]{1,3}((,[0-9]{3})+\.[0-9]+|(,[0-9]{3}){2,}|(\s[0-9]{3})+(\.[0-9]+)?)", text
    ):
        text = re.sub(r"[,\s]", "", text)
    if re.fullmatch(_NUMBER, text) and math.isfinite(float(text)):
        return float(text)
    return None


def _parse_datetime(text: str) -> datetime:
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(text.replace("/", "-").removesuffix(" UTC"))
    for day, clock in product(("%d.%m.%Y", "%d %b %Y"), (" %H:%M:%S", " %H:%M", "")):
        with contextlib.suppress(ValueError):
            return datetime.strptime(text, day + clock)
    raise ValueError(f"the time {text[:40]!r} is neither seconds nor like 2026-07-01 12:30:00")


def _seconds(text: str, epoch_unit: float) -> float:
    if (number := _number(text)) is not None:
        return number / epoch_unit
    moment = _parse_datetime(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _unit(first: str, header: str) -> float:
    """Returns the time units in a second, judging by the first time and its column's header."""
    number = _number(first) or 0
    if re.match("(?i)date|time", header) and 30_000 < number < 70_000:
        message = f"the time {first} looks like a spreadsheet's day number: format the column"
        raise ValueError(f"{message} like 2026-07-01 12:30:00, or call it seconds")
    # Grafana and others export Unix time in nanoseconds, microseconds or milliseconds.
    return next((unit for unit in (1e9, 1e6, 1e3) if number >= 1e8 * unit), 1)


def _mbps(text: str) -> float:
    if (number := _number(text)) is not None and number >= 0:
        return number
    try:
        zero = re.fullmatch(r"0+(\.0*)?( ?[A-Za-z].*)", text)
        millions, of_packets = rates.parse(f"1{zero[2]}" if zero else text)
        if not of_packets:  # Chains differ in their packet sizes.
            return 0 if zero else millions
    except ValueError:
        pass
    raise ValueError(f"the value {text[:40]!r} is not a number from 0 up, nor a rate like 50MB/s")


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline=None)
    # The delimiter is taken from a row of numbers, since headers can contain any character.
    head = [
        line for line in islice(lines, 2 * _MOST_HEADER_ROWS) if _FIGURE.match(line.strip('" '))
    ]
    sample = head[-1] if head else ""
    delimiter = (
        text[4] if re.match(r"sep=.", text) else next((d for d in "\t;|" if d in sample), ",")
    )
    lines.seek(0)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith(("#", "sep=")):
                # Where semicolons separate, the comma is the decimal mark.
                marked = [c.replace(".", "").replace(",", ".") if "," in c else c for c in cells]
                yield reader.line_num, marked if delimiter == ";" else cells
    except csv.Error as error:
        raise ParseError(f"not valid CSV: {error}", reader.line_num) from None


def _is_heading(cells: list[str]) -> bool:
    """Tells a title or a header from a data row, even one with an error in it."""
    if not any(cells[1:]):
        return (
            _number(cells[0]) is None and not _DATE.match(cells[0]) and not cells[0][:1].isdigit()
        )
    return not any(_FIGURE.match(cell) for cell in cells[:2])


def read(data: bytes) -> list[Point]:
    """Returns the series, or raises ParseError. Two rows with the same time make a step change."""
    points: list[Point] = []
    columns, headings, swapped, header, unit = 0, 0, False, "", 1.0
    for line, cells in _rows(documents.decode(data)):
        if not points and headings < _MOST_HEADER_ROWS and _is_heading(cells):
            headings += 1
            if any(cells[1:]):
                columns = len(cells)
                swapped |= bool(_TIME.match(cells[1]) and not _TIME.match(cells[0]))
                header = header or cells[swapped]
            continue
        columns = columns or len(cells)
        try:
            if len(cells) < 2 or any(cells[columns:]):
                found = f"{len(cells)} cells" if cells[1:] else "1 cell"
                raise ValueError(f"a row needs a time and a value, not {found}")
            if not points and any(map(_DATE.match, cells[:2])):
                swapped = not _DATE.match(cells[0])
            time, value = cells[1::-1] if swapped else cells[:2]
            unit = unit if points else _unit(time, header)
            points.append(Point(_seconds(time, unit), _mbps(value)))
            if len(points) > 1 and points[-1].seconds < points[-2].seconds:
                raise ValueError(f"the time {time} is before that of the row above")
            if len(points) > MAX_ROWS:
                raise ValueError(f"the file is over the limit of {MAX_ROWS} rows")
        except ValueError as error:
            raise ParseError(str(error), line) from None
    if not points or not 0 < points[-1].seconds - points[0].seconds < math.inf:
        raise ParseError("a load series needs rows for at least two different times")
    return points
