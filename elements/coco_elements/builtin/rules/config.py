"""The rule syntax that the classifier's and the firewall's configs share."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Generic, NamedTuple, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from coco_elements.builtin.rules import rule_files
from coco_elements.builtin.rules.fields import (
    ALL_PORTS,
    MAX_RULES,
    Action,
    IcmpTypes,
    Networks,
    PortRanges,
    Protocols,
    each,
    is_any,
)
from coco_elements.builtin.rules.names import ICMP_TYPES
from coco_elements.configs.base import Config
from coco_elements.configs.fields import PROTOCOLS, Network

# Each name is a series of a metric.
MAX_NAMES = 1000
_WITH_PORTS = {PROTOCOLS[name] for name in ("tcp", "udp", "sctp")}
_ICMP_OF = {4: PROTOCOLS["icmp"], 6: PROTOCOLS["icmpv6"]}
_NAME = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$"


class Match(NamedTuple):
    """One combination of the values that a rule lists. None matches everything."""

    version: int | None
    src: Network | None
    dst: Network | None
    protocol: int | None
    icmp_type: int | None
    src_ports: tuple[int, int]
    dst_ports: tuple[int, int]


class Rule(Config):
    """An omitted field matches every frame."""

    action: Action
    name: str | None = Field(default=None, min_length=1, max_length=63)
    description: str | None = Field(default=None, max_length=1024)
    log: bool = False
    src: Networks = None
    dst: Networks = None
    protocol: Protocols = None
    src_ports: PortRanges = Field(default=ALL_PORTS)
    dst_ports: PortRanges = Field(default=ALL_PORTS)
    icmp_types: IcmpTypes = None

    @property
    def names_ports(self) -> bool:
        return not self.model_fields_set.isdisjoint(("src_ports", "dst_ports"))

    @property
    def combinations(self) -> int:
        """How many `matches` there are, without making them."""
        if self.icmp_types is None and list not in map(type, vars(self).values()):
            return 1
        ports = len(each(self.src_ports)) * len(each(self.dst_ports))
        return ports * sum(
            len(_of(self.src, v)) * len(_of(self.dst, v)) * len(self._protocols(v))
            for v in self._versions
        )

    def matches(self) -> Iterator[Match]:
        for version in self._versions:
            for src, dst, (protocol, icmp_type), src_ports, dst_ports in product(
                _of(self.src, version),
                _of(self.dst, version),
                self._protocols(version),
                each(self.src_ports),
                each(self.dst_ports),
            ):
                yield Match(version, src, dst, protocol, icmp_type, src_ports, dst_ports)

    @property
    def _versions(self) -> tuple[int | None, ...]:
        return (4, 6) if self.src or self.dst or self.icmp_types is not None else (None,)

    def _protocols(self, version: int | None) -> Sequence[tuple[int | None, int | None]]:
        """Returns the pairs of a protocol and an ICMP type."""
        protocols: list[int] = each(self.protocol)
        if version is None or self.icmp_types is None:
            return [(protocol, None) for protocol in protocols] or [(None, None)]
        if protocols and _ICMP_OF[version] not in protocols:
            return []
        kinds: list[int | str] = each(self.icmp_types)
        numbers = (_icmp_number(kind, version) for kind in kinds)
        return [(_ICMP_OF[version], number) for number in numbers if number is not None]

    @model_validator(mode="before")
    @classmethod
    def _any_port_is_omitted(cls, fields: object) -> object:
        """Unlike the range 0-65535, `any` also matches protocols that have no ports."""
        if not isinstance(fields, dict):
            return fields
        return {
            k: v for k, v in fields.items() if not (k in ("srcPorts", "dstPorts") and is_any(v))
        }

    @model_validator(mode="after")
    def _can_match(self) -> Self:
        """Every value that the rule lists must be of use."""
        sources, targets = _versions_in(self.src), _versions_in(self.dst)
        if sources and targets and sources != targets:
            raise ValueError("src and dst must both be IPv4 or both be IPv6, or both list each")
        protocols = set[int](each(self.protocol))
        if self.names_ports and (protocols - _WITH_PORTS or self.icmp_types is not None):
            raise ValueError("only tcp, udp and sctp have ports")
        if self.icmp_types is not None:
            _check_icmp_types(each(self.icmp_types), protocols, sources or targets or {4, 6})
        return self


def _versions_in(networks: Networks) -> set[int]:
    listed: list[Network] = each(networks)
    return {network.version for network in listed}


def _of(networks: Networks, version: int | None) -> Sequence[Network | None]:
    """Returns a field's networks of one IP version."""
    listed: list[Network] = each(networks)
    return [network for network in listed if network.version == version] if listed else [None]


def _icmp_number(kind: int | str, version: int) -> int | None:
    return kind if isinstance(kind, int) else ICMP_TYPES[kind][version == 6]


def _check_icmp_types(kinds: list[int | str], protocols: set[int], versions: set[int]) -> None:
    if protocols - set(_ICMP_OF.values()):
        raise ValueError("only icmp and icmpv6 have icmpTypes")
    versions = {version for version in versions if not protocols or _ICMP_OF[version] in protocols}
    if not versions:
        raise ValueError("icmp needs IPv4 addresses, and icmpv6 needs IPv6 addresses")
    for kind in kinds:
        if isinstance(kind, int) and len(versions) > 1:
            raise ValueError(f"type {kind} differs between icmp and icmpv6: give one as protocol")
        if all(_icmp_number(kind, version) is None for version in versions):
            raise ValueError(f"IPv{min(versions)} has no ICMP type {kind}")


def _check_limits(rules: Sequence[Rule]) -> None:
    if (count := sum(rule.combinations for rule in rules)) > MAX_RULES:
        raise ValueError(
            f"the rules' lists make {count} combinations, and the limit is {MAX_RULES}"
        )
    if (count := len({rule.name for rule in rules if rule.name})) > MAX_NAMES:
        raise ValueError(
            f"the rules have {count} names, and the limit is {MAX_NAMES}; use description instead"
        )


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
    # These two are limited because a sender can choose how many packets match. Linux also sends
    # 1,000 ICMP errors a second at most.
    logs_per_second: int = Field(default=10, ge=0, le=10_000)
    rejects_per_second: int = Field(default=1000, ge=0, le=10_000)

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
            found = self.rules + type(self).model_validate({"rules": rules}).rules
        except ValidationError as error:
            first = error.errors()[0]
            place = (places[int(first["loc"][1])], *first["loc"][2:]) if first["loc"] else ()
            parts = "rulesFrom", *place, first["msg"].removeprefix("Value error, ")
            raise ValueError(": ".join(map(str, parts))) from None
        _check_limits(found)
        return found

    @model_validator(mode="after")
    def _rules_are_usable(self) -> Self:
        _check_limits(self.rules)
        if self.rules_from and self.rules_from.text is not None:
            _ = self.all_rules
        return self
