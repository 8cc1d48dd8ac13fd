"""Reads YAML and JSON as kubectl does, and keeps each value's line for error messages."""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import yaml

MAX_BYTES = 64 << 20
MAX_DEPTH = 64
# This includes the values that aliases repeat, so a few lines cannot expand into gigabytes. A chain
# with 10,000 rules has 130,000 values.
MAX_VALUES = 2_000_000


class ParseError(ValueError):
    """A file cannot be parsed. `line` says where, if that is known."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


def _line(mark: Any) -> int:
    return int(mark.line) + 1


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Reads as kubectl does: unlike in PyYAML, 1e-3 is a number, and dates and 22:23 are text."""

    def resolve(self, kind: type, value: Any, implicit: Any) -> str:
        tag: str = super().resolve(kind, value, implicit)
        if kind is yaml.ScalarNode and implicit[0]:
            if ":" in value or tag.endswith((":timestamp", ":value")):
                return "tag:yaml.org,2002:str"
            if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)[eE][-+]?[0-9]+", value):
                return "tag:yaml.org,2002:float"
        return tag

    def construct_yaml_float(self, node: yaml.ScalarNode) -> float:
        number: float = super().construct_yaml_float(node)
        return int(number) if number.is_integer() and abs(number) < 1 << 53 else number

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        if not hasattr(node, "checked"):
            seen = set()
            for key, _ in node.value:
                if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                    if key.value in seen:
                        raise ParseError(f"{key.value} is given twice", _line(key.start_mark))
                    seen.add(key.value)
            node.checked = True  # type: ignore[attr-defined]
        super().flatten_mapping(node)


_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_yaml_float)


class Document(NamedTuple):
    """A parsed value, with the YAML node that knows where it is in the file."""

    value: Any
    node: yaml.Node

    def line(self, path: Sequence[str | int]) -> int:
        """Returns the line of a field, or of its nearest parent if the field is missing."""
        node, mark = self.node, self.node.start_mark
        for key in path:
            if isinstance(node, yaml.SequenceNode) and isinstance(key, int):
                node = node.value[key]
                mark = node.start_mark
            elif isinstance(node, yaml.MappingNode):
                pairs = [pair for pair in node.value if pair[0].value == key]
                if not pairs:
                    break
                mark, node = pairs[-1][0].start_mark, pairs[-1][1]
        return _line(mark)


def decode(data: bytes) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32 text, or raises ParseError."""
    if len(data) > MAX_BYTES:
        raise ParseError(f"the file is over the limit of {MAX_BYTES >> 20} MiB")
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ParseError("not UTF-8 or UTF-16 text; save it as UTF-8", line) from None
    # Files that were joined with `cat` each bring their own byte order mark.
    return text.replace("\n\ufeff", "\n")


def _check_limits(text: str) -> None:
    """Checks size and depth on the event stream, since too deep a tree crashes the parser."""
    values = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise ParseError("a value contains itself", _line(event.start_mark))
            values += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = values - before + 1
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
        else:
            values += 1
        if len(opened) > MAX_DEPTH or values > MAX_VALUES:
            limit = f"{MAX_VALUES:,} values, with those from aliases"
            limit = f"{MAX_DEPTH} levels of nesting" if len(opened) > MAX_DEPTH else limit
            raise ParseError(f"over the limit of {limit}", _line(event.start_mark))


def read(data: bytes) -> Iterator[Document]:
    """Yields the documents of a file that are not empty, or raises ParseError."""
    text = decode(data)
    if text.lstrip().startswith("{"):
        text = text.replace("\t", " ")  # JSON may be indented with tabs, and YAML may not.
    try:
        _check_limits(text)
        loader = _Loader(text)
        while loader.check_node():
            node = loader.get_node()
            if (value := loader.construct_document(node)) is not None:
                yield Document(value, node)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        tabbed = line and re.match(" *\t", "".join(text.split("\n")[line - 1 : line]))
        cause = "indent with spaces, not tabs" if tabbed else error.problem
        raise ParseError(f"not valid YAML: {cause}", line) from None
    except ParseError:
        raise
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, RecursionError) as error:
        raise ParseError(f"not valid YAML: {str(error).splitlines()[0]}") from None
