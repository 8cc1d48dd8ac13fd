"""Names what a core can do, so that the operator never asks an older image for something newer.

A feature is an element type or a kind of port, one of its fields, or one choice of such a field:
`nat`, `nat.ports`, `firewall.rules.action=drop`. The names are read from the models, so a field
that is added there is a new feature with no further work.
"""

from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from coco_elements.builtin.rules import version_1
from coco_elements.protocol.plan import PortPlan
from coco_elements.registry import BUILTIN

_FLOWS = "maxFlows idleSeconds"
_CONNECTIONS = f"{_FLOWS} tcpIdleSeconds"
_RULES = """
    default default=allow default=drop rules rules.action rules.action=allow rules.action=drop
    rules.src rules.dst rules.protocol rules.srcPorts rules.dstPorts rulesFrom rulesFrom.configMap
    rulesFrom.key rulesFrom.file rulesFrom.text rulesFrom.action rulesFrom.action=allow
    rulesFrom.action=drop
"""
# No field tells of these: a rule's values may be lists, names, `any`, or in any letter case.
_RULE_SYNTAX = {kind: f"{kind}.extendedRuleSyntax" for kind in ("classifier", "firewall")}
_TUNNEL = "vni listenPort remote remotePort allowedSources mtu"
_VERSION_1_FIELDS = {
    "alert": "action action=log action=drop logsPerSecond",
    "analyzer": f"{_FLOWS} signatures signatures.id signatures.text signatures.hex"
    " signatures.regex",
    "classifier": _RULES,
    "firewall": f"{_CONNECTIONS} {_RULES} rules.from rules.from=ingress rules.from=egress"
    " rules.from=any",
    "loadbalancer": f"{_CONNECTIONS} address port nextHop backends backends.address backends.port"
    " backends.weight",
    "logger": f"{_FLOWS} payloadCrc",
    "nat": f"{_CONNECTIONS} address ports sources insideAddress nextHop",
    "ratelimiter": "rate burstSeconds",
    "generator": "pps packetSize flows burstSeconds changes capture",
    "interface": "name mtu",
    "nsh": f"{_TUNNEL} spi si passOam",
    "pcap": "read write nanoseconds linkType",
    "vxlan": _TUNNEL,
}
# What every core has, and so does not list in its report. Never add to it.
VERSION_1 = frozenset(_VERSION_1_FIELDS) | {
    f"{kind}.{field}" for kind, fields in _VERSION_1_FIELDS.items() for field in fields.split()
}


def names_in(path: str, annotation: Any) -> Iterator[str]:
    """The features of a model or of a field's type, named from `path` down."""
    yield path
    if get_origin(annotation) is Literal:
        yield from (f"{path}={choice}" for choice in get_args(annotation))
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            if name != "kind" or "." in path:  # A port's kind is the path itself.
                yield from names_in(f"{path}.{field.alias or name}", field.annotation)
    else:
        for inner in get_args(annotation):
            yield from names_in(path, inner)


def _supported() -> frozenset[str]:
    models: dict[str, Any] = {kind: element.config for kind, element in BUILTIN.items()}
    models |= {port.model_fields["kind"].default: port for port in get_args(PortPlan)}
    return frozenset(name for kind, model in models.items() for name in names_in(kind, model))


# An older core ignores these, and then does what it has always done for such a chain.
OPTIONAL = frozenset({"interface.followsMtu"})
# What this version has besides. A core lists these in its report.
ADDED = _supported() - VERSION_1 - OPTIONAL | frozenset(_RULE_SYNTAX.values())


def used_by(path: str, value: object) -> Iterator[str]:
    """The features that a config or a port's settings ask for, given as parsed JSON."""
    yield path
    if isinstance(value, dict):
        if path in _RULE_SYNTAX and not version_1.can_read(value):
            yield _RULE_SYNTAX[path]
        for key, inner in value.items():
            yield from used_by(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from used_by(path, inner)
    else:
        yield f"{path}={value}"
