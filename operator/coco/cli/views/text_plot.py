"""Draws one or two series over time as text, with a logarithmic vertical axis."""

import math
from collections.abc import Mapping, Sequence

from rich.text import Text

_ROWS, _MARGIN = 14, 10
_STYLES = ("o", "green"), ("x", "magenta")


def plot(series: Mapping[str, Sequence[tuple[float, float]]], unit: str, width: int) -> Text:
    """Each series is a list of points: a time in seconds, and a value above zero."""
    times, values = zip(*(point for points in series.values() for point in points), strict=True)
    start, span = min(times), max(times) - min(times) or 1
    low = math.log(min(values))
    height = max(math.log(max(values)) - low, math.log(2))
    columns = width - _MARGIN - 2

    def column(seconds: float) -> int:
        return round(float(seconds - start) / float(span) * (columns - 1))

    cells: dict[tuple[int, int], tuple[str, str]] = {}
    for points, style in zip(series.values(), _STYLES, strict=False):
        for seconds, value in points:
            at = round((math.log(value) - low) / height * (_ROWS - 1)), column(seconds)
            cells[at] = style if cells.get(at, style) == style else ("*", "")
    text = Text()
    for row in reversed(range(_ROWS)):
        value = math.exp(low + height * row / (_ROWS - 1))
        label = f"{value:.{max(0, 2 - math.floor(math.log10(value)))}f} {unit}" if row % 2 else ""
        text.append(f"{label:>{_MARGIN}} |")
        for number in range(columns):
            text.append(*cells.get((row, number), (" ", "")))
        text.rstrip()
        text.append("\n")
    axis = ""
    for second in range(math.ceil(start), math.floor(start + span) + 1):
        axis = axis.ljust(column(second)) + f"{second} s"
    text.append(f"{'+':>{_MARGIN + 2}}{'-' * columns}\n{'':{_MARGIN + 2}}{axis}\n{'':{_MARGIN}}")
    for name, (mark, colour) in zip(series, _STYLES, strict=False):
        text.append(f"  {mark} {name}", colour)
    return text.append("  * both")
