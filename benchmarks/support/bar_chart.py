"""Draws bar charts of our results next to the paper's. Each row is a label and the two values."""

from html import escape

_SERIES = ("here", "#0072b2", "#"), ("paper", "#9aa5b1", "-")


def _bars(rows):
    """Each bar's label, series, value, and length from 0 to 1."""
    most = max(value for _, *values in rows for value in values)
    for label, *values in rows:
        for number, (series, value) in enumerate(zip(_SERIES, values, strict=True)):
            yield "" if number else label, series, value, value / most


def as_text(charts):
    lines = []
    for title, rows in charts.items():
        lines += ["", title]
        for label, (name, _, mark), value, length in _bars(rows):
            lines.append(f"  {label:20}{name:6}{mark * round(40 * length)} {value:.3g}")
    return "\n".join(lines)


def as_svg(charts):
    shapes, y = [], 0
    for title, rows in charts.items():
        y += 30
        shapes.append(f'<text x="12" y="{y}" font-weight="bold">{escape(title)}</text>')
        for label, (name, colour, _), value, length in _bars(rows):
            y, width = y + (22 if label else 14), round(320 * length)
            shapes.append(
                f'<text x="12" y="{y}">{escape(label)}</text>'
                f'<rect x="150" y="{y - 11}" width="{width}" height="13" fill="{colour}"/>'
                f'<text x="{156 + width}" y="{y}">{value:.3g} {name}</text>'
            )
    size = f'width="560" height="{y + 16}" font-family="sans-serif" font-size="12"'
    background = '<rect width="100%" height="100%" fill="white"/>'
    return "\n".join(
        [f'<svg xmlns="http://www.w3.org/2000/svg" {size}>', background, *shapes, "</svg>\n"]
    )
