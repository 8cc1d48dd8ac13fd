"""Allows or drops each frame by the first rule that matches it. It keeps no state."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from coco_elements.configs.classifier import ClassifierConfig, Network, Rule
from coco_elements.sdk import Batch, Bytes, Element, Packets, inline, kernel, records
from coco_elements.sdk.headers import (
    ARP,
    HAS_ADDRESSES,
    HAS_PORTS,
    HAS_PROTOCOL,
    LATER_FRAGMENT,
    NEIGHBOUR_DISCOVERY,
    UNREADABLE,
    has_ports,
)

_HALVES = [f"{side}_{half}" for side in ("src", "dst") for half in ("high", "low")]
_RULE = np.dtype(
    [(name + part, "i8") for name in _HALVES for part in ("", "_mask")]
    + [(name, "i4") for name in ("src_min", "src_max", "dst_min", "dst_max")]
    + [(name, "i4") for name in ("version", "protocol", "needs", "drop")]
)
Rules = Annotated[NDArray[Any], records(_RULE)]
_ALLOW, _DENY, _CANNOT_READ = range(3)


@inline
def _known_fields_match(rule: Any, packet: Any) -> bool:
    checked = rule["needs"] & packet["flags"]
    if checked & HAS_ADDRESSES and (
        (packet["src_low"] ^ rule["src_low"]) & rule["src_low_mask"]
        | (packet["dst_low"] ^ rule["dst_low"]) & rule["dst_low_mask"]
        | (packet["src_high"] ^ rule["src_high"]) & rule["src_high_mask"]
        | (packet["dst_high"] ^ rule["dst_high"]) & rule["dst_high_mask"]
    ):
        return False
    if rule["version"] and rule["version"] != packet["version"]:
        return False
    if checked & HAS_PROTOCOL and rule["protocol"] != packet["protocol"]:
        return False
    if checked & HAS_PORTS:
        return bool(
            rule["src_min"] <= packet["src_port"] <= rule["src_max"]
            and rule["dst_min"] <= packet["dst_port"] <= rule["dst_max"]
        )
    if rule["needs"] & HAS_PORTS and packet["flags"] & HAS_PROTOCOL:
        return has_ports(packet["protocol"])
    return True


@inline
def _verdict(rules: Rules, drop_by_default: bool, packet: Any) -> int:
    flags = packet["flags"]
    for index in range(len(rules)):
        rule = rules[index]
        if not _known_fields_match(rule, packet):
            continue
        if not rule["needs"] & ~flags:
            return _DENY if rule["drop"] else _ALLOW
        # The rule asks for a field that the frame lacks.
        if flags & UNREADABLE:
            if rule["drop"]:
                return _CANNOT_READ
        elif flags & LATER_FRAGMENT and not rule["drop"]:
            # The first fragment is judged by its ports, and the rest are useless without it.
            return _ALLOW
    return _DENY if drop_by_default and not flags & (ARP | NEIGHBOUR_DISCOVERY) else _ALLOW


@kernel
def _classify(rules: Rules, drop_by_default: bool, packets: Packets, verdicts: Bytes) -> int:
    dropped = 0
    for i in range(len(packets)):
        verdicts[i] = _verdict(rules, drop_by_default, packets[i])
        dropped += verdicts[i] != _ALLOW
    return dropped


def _words(network: Network | None) -> tuple[int, ...]:
    """Address and mask of the high half, then of the low half, as signed 64-bit values."""
    values = (int(network.network_address), int(network.netmask)) if network else (0, 0)
    halves = [value >> shift for shift in (64, 0) for value in values]
    return tuple((half + (1 << 63)) % (1 << 64) - (1 << 63) for half in halves)


def _row(rule: Rule) -> tuple[int, ...]:
    network = rule.src or rule.dst
    needs = HAS_ADDRESSES if network else 0
    needs |= HAS_PROTOCOL if rule.protocol is not None else 0
    needs |= HAS_PORTS if rule.src_ports or rule.dst_ports else 0
    return (
        *_words(rule.src),
        *_words(rule.dst),
        *(rule.src_ports or (0, 65535)),
        *(rule.dst_ports or (0, 65535)),
        network.version if network else 0,
        rule.protocol or 0,
        needs,
        rule.action == "drop",
    )


class Classifier(Element[ClassifierConfig]):
    def set_up(self) -> None:
        self._rules = np.array([_row(rule) for rule in self.config.rules], _RULE)
        self._drop_by_default = self.config.default == "drop"

    def process(self, batch: Batch) -> None:
        verdicts = np.empty(len(batch), np.uint8)
        if _classify(self._rules, self._drop_by_default, batch.packets, verdicts):
            denied = verdicts == _DENY
            batch.drop(denied, "denied")
            batch.drop(verdicts[~denied] == _CANNOT_READ, "unreadable")
