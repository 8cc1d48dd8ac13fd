"""The analyzer's signatures."""

from typing import Self

import hyperscan
from pydantic import Field, model_validator

from coco_elements.configs.base import Config, FlowConfig

# The longest signature, in bytes. Each flow keeps up to one byte less than this of its last
# segment, to find signatures that span two segments.
LONGEST = 256
_MOST_REGEXES = 1000


def database(expressions: list[bytes], flags: int = 0) -> hyperscan.Database:
    """Compiles expressions for Hyperscan, which reports a match by its index in the list."""
    compiled = hyperscan.Database(mode=hyperscan.HS_MODE_BLOCK)
    compiled.compile(expressions, list(range(len(expressions))), len(expressions), flags)
    return compiled


class Signature(Config):
    id: int | None = Field(default=None, ge=1, lt=1 << 31)  # by default its position, from 1
    text: str | None = None
    hex: str | None = None
    regex: str | None = Field(default=None, max_length=1024)

    @model_validator(mode="after")
    def _has_content(self) -> Self:
        if sum(given is not None for given in (self.text, self.hex, self.regex)) != 1:
            raise ValueError("give exactly one of text, hex and regex")
        if self.regex is None and not 0 < len(self.content) <= LONGEST:
            raise ValueError(f"a signature must have from 1 to {LONGEST} bytes")
        if self.regex is not None:
            if "\0" in self.regex:
                raise ValueError(r"write a zero byte in a regex as \x00")
            try:
                database([self.regex.encode()])
            except hyperscan.error as error:
                raise ValueError(f"Hyperscan refuses the regex: {error}") from None
        return self

    @property
    def content(self) -> bytes:
        try:
            return self.text.encode() if self.text is not None else bytes.fromhex(self.hex or "")
        except ValueError:
            raise ValueError(f"{self.hex!r} is not pairs of hexadecimal digits") from None


class AnalyzerConfig(FlowConfig):
    signatures: list[Signature] = Field(default=[], max_length=50_000)

    @model_validator(mode="before")
    @classmethod
    def _has_few_regexes(cls, given: object) -> object:
        listed = given.get("signatures") if isinstance(given, dict) else None
        items = listed if isinstance(listed, list) else []
        if sum(isinstance(item, dict) and "regex" in item for item in items) > _MOST_REGEXES:
            raise ValueError(f"at most {_MOST_REGEXES} signatures may be regexes")
        return given
