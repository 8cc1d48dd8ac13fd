"""The rule syntax that the classifier's and the firewall's configs share."""

from functools import cached_property
from pathlib import Path
from typing import Generic, Literal, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from coco_elements.builtin.rules import rule_files
from coco_elements.configs.base import Config
from coco_elements.configs.fields import PROTOCOLS, AnyNetwork, Ports, Protocol

MAX_RULES = 50_000
_WITH_PORTS = {PROTOCOLS[name] for name in ("tcp", "udp", "sctp")}
_NAME = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$"
Action = Literal["allow", "drop"]


class Rule(Config):
    """An omitted field matches every frame."""

    action: Action
    src: AnyNetwork = None
    dst: AnyNetwork = None
    protocol: Protocol = None
    src_ports: Ports = Field(default=(0, 65535))
    dst_ports: Ports = Field(default=(0, 65535))

    @property
    def names_ports(self) -> bool:
        return not self.model_fields_set.isdisjoint(("src_ports", "dst_ports"))

    @model_validator(mode="after")
    def _can_match(self) -> Self:
        if self.src and self.dst and self.src.version != self.dst.version:
            raise ValueError("src and dst must both be IPv4 or both be IPv6")
        if self.names_ports and self.protocol not in {None, *_WITH_PORTS}:
            raise ValueError("only tcp, udp and sctp have ports")
        return self


class RuleSource(Config):
    """The operator turns `config_map` into `text`. A `file` is read by the core."""

    config_map: str | None = Field(default=None, pattern=_NAME)
    key: str | None = None
    file: str | None = None
    text: str | None = None
    action: Action | None = None  # for ClassBench rules, which have no action of their own

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(source is not None for source in (self.config_map, self.file, self.text)) != 1:
            raise ValueError("give exactly one of configMap, file and text")
        if self.key and not self.config_map:
            raise ValueError("key needs configMap")
        return self


R = TypeVar("R", bound=Rule)


class Rules(Config, Generic[R]):
    default: Action = "allow"
    rules: list[R] = Field(default=[], max_length=MAX_RULES)
    rules_from: RuleSource | None = None

    @cached_property
    def all_rules(self) -> list[R]:
        """`rules`, followed by those of `rulesFrom`. Raises ValueError if they cannot be read."""
        if not (source := self.rules_from):
            return self.rules
        if source.config_map:
            raise ValueError(f"the ConfigMap {source.config_map} has not been read")
        text = rule_files.load(Path(source.file)) if source.file else source.text or ""
        action = source.action or ("drop" if self.default == "allow" else "allow")
        places, rules = rule_files.parse(text, action, MAX_RULES - len(self.rules))
        try:
            return self.rules + type(self).model_validate({"rules": rules}).rules
        except ValidationError as error:
            first = error.errors()[0]
            _, index, *field = first["loc"]
            parts = places[int(index)], *field, first["msg"].removeprefix("Value error, ")
            raise ValueError(": ".join(map(str, ("rulesFrom", *parts)))) from None

    @model_validator(mode="after")
    def _text_holds_rules(self) -> Self:
        if self.rules_from and self.rules_from.text is not None:
            _ = self.all_rules
        return self
