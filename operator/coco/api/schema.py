"""The base class and the string types of the resource models."""

import re
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator
from pydantic.alias_generators import to_camel

GROUP = "coco-sfc.io"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"
_VALIDATIONS = "x-kubernetes-validations"


class Rule(NamedTuple):
    """A validation rule, written in CEL for the API server and in Python for local checks."""

    cel: str
    holds: Callable[[Any], object]
    message: str


def _add_rules(schema: dict[str, Any], model: type["Model"]) -> None:
    if model.rules:
        schema[_VALIDATIONS] = [{"rule": r.cel, "message": r.message} for r in model.rules]


class Model(BaseModel):
    """Accepts what the API server accepts: no unknown fields, and no conversion of types."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        alias_generator=to_camel,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
        json_schema_extra=_add_rules,
    )
    rules: ClassVar[tuple[Rule, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _prune_nulls(cls, given: object) -> object:
        if isinstance(given, dict):
            return {key: value for key, value in given.items() if value is not None}
        return given

    @model_validator(mode="after")
    def _check_rules(self) -> Self:
        for rule in self.rules:
            if not rule.holds(self):
                raise ValueError(rule.message)
        return self


class Text:
    """Constrains a string by a pattern, with a readable message for when it does not match."""

    def __init__(self, pattern: str, max_length: int, message: str) -> None:
        self._pattern, self._max_length, self._message = pattern, max_length, message

    def check(self, value: str) -> str:
        if len(value) > self._max_length:
            raise ValueError(f"may be at most {self._max_length} characters long")
        if not re.fullmatch(self._pattern, value):
            raise ValueError(f"{self._message}, not {value!r}")
        return value

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return AfterValidator(self.check).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        rule = {"rule": f"self.matches(r'^({self._pattern})$')", "message": self._message}
        return {**handler(schema), "maxLength": self._max_length, _VALIDATIONS: [rule]}


_LABEL = "[a-z0-9]([-a-z0-9]*[a-z0-9])?"
SUBDOMAIN = rf"{_LABEL}(\.{_LABEL})*"
_LETTERS = "and begin and end with a letter or digit"
Label = Annotated[str, Text(_LABEL, 63, f"must be lower-case letters, digits and '-', {_LETTERS}")]
NAME = Text(SUBDOMAIN, 253, f"must be lower-case letters, digits, '-' and '.', {_LETTERS}")
Name = Annotated[str, NAME]
_VALUE = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
LABEL_KEY = Text(f"({SUBDOMAIN}/)?{_VALUE}", 317, "must be a label key, such as example.com/role")
LabelKey = Annotated[str, LABEL_KEY]
LabelValue = Annotated[str, Text(f"({_VALUE})?", 63, "must be a label value")]
Network = Annotated[
    str, Text("[0-9A-Fa-f:.]+(/[0-9]+)?", 49, "must be an address or a network, such as 10.0.0.0/8")
]
_ANNOTATION_BYTES = 256 << 10


class Metadata(Model):
    """The fields of a resource's metadata that the operator uses."""

    name: Name
    namespace: Label = "default"
    uid: str = ""
    generation: int = 1
    creation_timestamp: str = ""
    labels: dict[LabelKey, LabelValue] = Field(default={})
    annotations: dict[str, str] = Field(default={})

    @field_validator("annotations")
    @classmethod
    def _check_annotations(cls, given: dict[str, str]) -> dict[str, str]:
        for key in given:
            LABEL_KEY.check(key.lower())
        if (
            sum(len(f"{k}{v}".encode(errors="replace")) for k, v in given.items())
            > _ANNOTATION_BYTES
        ):
            raise ValueError(f"may hold at most {_ANNOTATION_BYTES >> 10} KiB in all")
        return given

    @model_validator(mode="before")
    @classmethod
    def _drop_unused(cls, given: object) -> object:
        unused = {"generateName", "selfLink", "resourceVersion", "deletionTimestamp", "finalizers"}
        unused |= {"deletionGracePeriodSeconds", "ownerReferences", "managedFields"}
        if isinstance(given, dict):
            # Templates often leave the namespace empty, which counts as omitted.
            unused |= set() if given.get("namespace", "x") else {"namespace"}
            return {key: value for key, value in given.items() if key not in unused}
        return given
