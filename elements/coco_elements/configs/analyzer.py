"""The analyzer's signatures."""

from typing import Self

from pydantic import Field, model_validator

from coco_elements.configs.base import Config, FlowConfig

# The automaton numbers its states, one for each byte, in 16 bits.
MAX_SIGNATURE_BYTES = 65_000


class Signature(Config):
    id: int | None = Field(default=None, ge=1, lt=1 << 31)  # by default its position, from 1
    text: str | None = None
    hex: str | None = None

    @model_validator(mode="after")
    def _has_content(self) -> Self:
        if (self.text is None) == (self.hex is None):
            raise ValueError("give exactly one of text and hex")
        if not self.content:
            raise ValueError("a signature cannot be empty")
        return self

    @property
    def content(self) -> bytes:
        try:
            return self.text.encode() if self.text is not None else bytes.fromhex(self.hex or "")
        except ValueError:
            raise ValueError(f"{self.hex!r} is not pairs of hexadecimal digits") from None


class AnalyzerConfig(FlowConfig):
    signatures: list[Signature] = Field(default=[])

    @model_validator(mode="after")
    def _fits_the_automaton(self) -> Self:
        if sum(len(signature.content) for signature in self.signatures) > MAX_SIGNATURE_BYTES:
            raise ValueError(f"signatures may hold {MAX_SIGNATURE_BYTES} bytes in all")
        return self
