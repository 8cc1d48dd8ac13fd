"""Reads a load series from CSV as people save it: a time, then a value, on each row."""

import csv
import io
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime

from coco.api import documents
from coco.api.documents import SyntaxProblem
from coco.api.units import parse_rate
from coco.control.simulate import Point

MAX_ROWS = 2_000_000
_NUMBER = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"


def _number(text: str) -> float | None:
    if re.fullmatch(_NUMBER, text) and math.isfinite(float(text)):
        return float(text)
    return None


def _seconds(text: str) -> float:
    if (number := _number(text)) is not None:
        return number
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        message = f"the time {text[:40]!r} is neither seconds nor like 2026-07-01 12:30:00"
        raise ValueError(message) from None


def _mbps(text: str) -> float:
    if (number := _number(text)) is not None and number >= 0:
        return number
    try:
        if not text.endswith("pps"):  # Chains differ in their packet sizes.
            zero = re.fullmatch(r"0+(\.0*)?( ?[A-Za-z].*)", text)
            return 0 * parse_rate(f"1{zero[2]}", 1).mbps if zero else parse_rate(text, 1).mbps
    except ValueError:
        pass
    raise ValueError(f"the value {text[:40]!r} is not a number from 0 up, nor a rate like 50MB/s")


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline=None)
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    delimiter = (
        first[4] if re.match(r"sep=\S", first) else next((d for d in "\t;" if d in first), ",")
    )
    lines.seek(0)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith(("#", "sep=")):
                # Where semicolons separate, the comma is the decimal mark.
                marked = [cell.replace(",", ".") for cell in cells]
                yield reader.line_num, marked if delimiter == ";" else cells
    except csv.Error as error:
        raise SyntaxProblem(f"not valid CSV: {error}", reader.line_num) from None


def read(data: bytes) -> list[Point]:
    """Raises SyntaxProblem. Two rows with one time make a step."""
    points: list[Point] = []
    columns = 0
    for line, cells in _rows(documents.decode(data)):
        is_header = not columns and not any(re.match(r"[-+.]?[0-9]", cell) for cell in cells[:2])
        columns = columns or len(cells)
        try:
            if len(cells) < 2 or any(cells[columns:]):
                raise ValueError(f"a row needs a time and a value, and this has {len(cells)} cells")
            if not is_header:
                points.append(Point(_seconds(cells[0]), _mbps(cells[1])))
            if len(points) > 1 and points[-1].seconds < points[-2].seconds:
                raise ValueError(f"the time {cells[0]} is before that of the row above")
            if len(points) > MAX_ROWS:
                raise ValueError(f"the file is over the limit of {MAX_ROWS} rows")
        except ValueError as error:
            raise SyntaxProblem(str(error), line) from None
    if not points or not 0 < points[-1].seconds - points[0].seconds < math.inf:
        raise SyntaxProblem("a load series needs rows for at least two different times")
    return points
