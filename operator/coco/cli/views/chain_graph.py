"""Draws chains over their cores as SVG. Each core is a row, and chains run from left to right."""

import re
from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b07d00", "#5b4b9a", "#3a9bc9"
_INK, _FAINT, _PANEL = "#1f2933", "#616e7c", "#f0f3f6"
_MARGIN, _GAP, _LINE, _BOX, _LETTER = 16, 26, 36, 24, 7
_LONGEST_NAME = 36


class CoreRow(NamedTuple):
    """The row of one core."""

    name: str
    note: str
    fill: float | None = None  # how much of it is reserved


class ReplicaBox(NamedTuple):
    """The box of an element or a port on one core. Chains that share it have equal boxes."""

    row: str
    label: str
    is_port: bool = False


class Route(NamedTuple):
    """A chain's path through the boxes."""

    name: str
    steps: Sequence[Sequence[ReplicaBox]]  # the replicas of each step


def _add(parent: Element, tag: str, text: str | None = None, **attributes: object) -> Element:
    written = {key.replace("_", "-"): str(value) for key, value in attributes.items()}
    element = SubElement(parent, tag, written)
    # XML has no way to write these, not even escaped.
    element.text = text and re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text)
    return element


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"…{name[1 - _LONGEST_NAME :]}"


def _columns(routes: Sequence[Route]) -> dict[ReplicaBox, int]:
    """Assigns each box a column to the right of all the boxes that lead to it."""
    found = {replica: 0 for route in routes for step in route.steps for replica in step}
    for _ in range(len(found)):
        before = dict(found)
        for route in routes:
            least = 0
            for step in route.steps:
                least = max([least, *(found[replica] for replica in step)])
                found.update(dict.fromkeys(step, least))
                least += 1
        if found == before:
            break
    return found


def _lines(routes: Sequence[Route], columns: dict[ReplicaBox, int]) -> dict[ReplicaBox, int]:
    """Assigns each box a line within its core's row.

    A chain keeps to one line, and shares it only with chains whose columns do not overlap its own.
    """
    found: dict[ReplicaBox, int] = {}
    taken: dict[tuple[str, int], set[int]] = {}
    for route in routes:
        replicas = [replica for step in route.steps for replica in step]
        for row in dict.fromkeys(replica.row for replica in replicas):
            if new := [
                replica for replica in replicas if replica.row == row and replica not in found
            ]:
                span = range(columns[new[0]], columns[new[-1]] + 1)
                line = 0
                while not taken.setdefault((row, line), set()).isdisjoint(span):
                    line += 1
                taken[row, line].update(span)
                found.update(dict.fromkeys(new, line))
    return found


def _draw_core_row(svg: Element, row: CoreRow, top: int, width: int, height: int) -> None:
    group, left = _add(svg, "g"), 2 * _MARGIN - 6
    _add(group, "rect", x=_MARGIN, y=top, width=width, height=height, rx=6, fill=_PANEL)
    _add(group, "text", _short(row.name), x=left, y=top + 18, font_weight="bold", fill=_INK)
    _add(group, "text", _short(row.note), x=left, y=top + 33, fill=_FAINT)
    for fraction, colour in ((1, "#cbd2d9"), (row.fill, _FAINT)) if row.fill is not None else ():
        _add(group, "rect", x=left, y=top + 39, width=round(80 * fraction), height=4, fill=colour)


def draw(heading: str, core_rows: Sequence[CoreRow], routes: Sequence[Route]) -> str:
    columns = _columns(routes)
    lines = _lines(routes, columns)
    box = _LETTER * max((len(_short(replica.label)) for replica in columns), default=0) + 16
    names = [len(_short(text)) for row in core_rows for text in row[:2]]
    left = _LETTER * max([12, *names]) + 3 * _MARGIN
    width = left + (max(columns.values(), default=0) + 1) * (box + _GAP) - _GAP + 2 * _MARGIN
    width = max(width, _LETTER * len(heading) + 4 * _MARGIN)
    svg = Element("svg", {"xmlns": "http://www.w3.org/2000/svg", "role": "img"})
    _add(svg, "title", heading)
    _add(svg, "rect", width="100%", height="100%", fill="white")
    _add(svg, "text", heading, x=_MARGIN, y=24, font_weight="bold", fill=_INK)
    legend = "A dashed hop crosses cores. A round box is a port."
    _add(svg, "text", legend, x=_MARGIN, y=42, fill=_FAINT)
    width = max(width, _LETTER * len(legend) + 4 * _MARGIN)
    depths = dict.fromkeys((row.name for row in core_rows), 1)
    for replica, line in lines.items():
        depths[replica.row] = max(depths[replica.row], line + 1)
    top, tops = 54, {}
    for row in core_rows:
        tops[row.name], height = top, depths[row.name] * _LINE + 14
        _draw_core_row(svg, row, top, width - 2 * _MARGIN, height)
        top += height + 8
    places = {
        replica: (
            left + column * (box + _GAP),
            tops[replica.row] + 7 + lines[replica] * _LINE + _LINE // 2,
        )
        for replica, column in columns.items()
    }
    colours: dict[ReplicaBox, str] = {}
    for route, colour in zip(routes, cycle(_COLOURS)):
        group = _add(svg, "g", fill="none", stroke=colour, stroke_width=2)
        _add(group, "title", route.name)
        for before, step in zip(((), *route.steps), route.steps, strict=False):
            colours |= {replica: _INK if replica in colours else colour for replica in step}
            for start, end in ((start, end) for start in before for end in step):
                (x, y), (to_x, to_y) = places[start], places[end]
                middle = to_x - _GAP // 2
                path = f"M{x + box},{y} H{to_x - _GAP} C{middle},{y} {middle},{to_y} {to_x},{to_y}"
                dashes = "none" if start.row == end.row else "5 3"
                _add(group, "path", d=path, stroke_dasharray=dashes)
    for replica, (x, y) in places.items():
        group, corner = _add(svg, "g"), _BOX // 2 if replica.is_port else 3
        _add(group, "title", replica.label)
        shape = {"x": x, "y": y - _BOX // 2, "width": box, "height": _BOX, "rx": corner}
        _add(group, "rect", None, **shape, fill="white", stroke=colours[replica], stroke_width=1.5)
        centre = {"x": x + box // 2, "y": y + 4, "text_anchor": "middle"}
        _add(group, "text", _short(replica.label), **centre, fill=_INK)
    size = {"width": str(width), "height": str(top + 8), "viewBox": f"0 0 {width} {top + 8}"}
    svg.attrib |= size | {"font-family": "DejaVu Sans Mono, monospace", "font-size": "11.5"}
    return tostring(svg, "unicode")
