"""Finds the first rule that decides on a packet, without trying them all.

Each node of a tree cuts one field at one value. A rule lies left of the cut, right of it, or
across it, so none is stored twice. A search takes one side and the rules across, and passes over
every subtree whose first rule comes after the best one found.
"""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from coco_elements.configs.classifier import Rule
from coco_elements.configs.fields import Network
from coco_elements.sdk import Bytes, Int64s, Packets, inline, kernel, records, wide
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

ALLOW, DENY, CANNOT_READ, _UNDECIDED = range(4)
REASONS = "denied", "unreadable"

_HALVES = [f"{side}_{half}" for side in ("src", "dst") for half in ("high", "low")]
_RULE = np.dtype(
    [(name + part, "i8") for name in _HALVES for part in ("", "_mask")]
    + [(name, "i4") for name in ("src_min", "src_max", "dst_min", "dst_max")]
    + [(name, "i4") for name in ("version", "protocol", "needs", "drop", "number")],
    align=True,
)
# A leaf has no field, and holds the rules from `left` up to `right`. Child 0 is no child.
_NODE = np.dtype(
    [("cut", "i8")] + [(name, "i4") for name in ("field", "first", "left", "right", "across")],
    align=True,
)
Rules = Annotated[NDArray[Any], records(_RULE)]
Nodes = Annotated[NDArray[Any], records(_NODE)]
# The four halves, the protocol and the two ports, with the flag that says that each is known.
_KNOWN_BY = (*[HAS_ADDRESSES] * 4, HAS_PROTOCOL, HAS_PORTS, HAS_PORTS)
_LEAF, _LEAF_RULES, _CANDIDATES = -1, 4, 12
_LEAST, _MOST = -(1 << 63), (1 << 63) - 1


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
def _verdict(rule: Any, packet: Any) -> int:
    flags = packet["flags"]
    if not _known_fields_match(rule, packet):
        return _UNDECIDED
    if not rule["needs"] & ~flags:
        return DENY if rule["drop"] else ALLOW
    # The rule asks for a field that the frame lacks.
    if flags & UNREADABLE:
        return CANNOT_READ if rule["drop"] else _UNDECIDED
    # The first fragment is judged by its ports, and the rest are useless without it.
    return ALLOW if flags & LATER_FRAGMENT and not rule["drop"] else _UNDECIDED


@inline
def _search(nodes: Nodes, rules: Rules, packet: Any, values: Int64s, stack: Int64s) -> int:
    values[0], values[1] = packet["src_high"], packet["src_low"]
    values[2], values[3] = packet["dst_high"], packet["dst_low"]
    values[4], values[5], values[6] = packet["protocol"], packet["src_port"], packet["dst_port"]
    unknown = ~packet["flags"] if packet["flags"] & (UNREADABLE | LATER_FRAGMENT) else 0
    best, verdict, at, depth = len(rules), wide(_UNDECIDED), wide(0), wide(0)
    while True:
        node = nodes[at]
        at = wide(0)
        if node["first"] < best and node["field"] == _LEAF:
            for index in range(node["left"], node["right"]):
                if rules[index]["number"] >= best:
                    break
                found = _verdict(rules[index], packet)
                if found != _UNDECIDED:
                    best, verdict = wide(rules[index]["number"]), found
        elif node["first"] < best:
            stack[depth] = node["across"]
            depth += node["across"] != 0
            at = wide(node["left"]) if values[node["field"]] <= node["cut"] else wide(node["right"])
            if unknown and unknown & _KNOWN_BY[node["field"]]:
                stack[depth], at = node["right"], wide(node["left"])
                depth += node["right"] != 0
        if not at:
            if not depth:
                return verdict
            depth -= 1
            at = stack[depth]


@kernel
def _judge(
    nodes: Nodes, rules: Rules, otherwise: int, packets: Packets, scratch: Int64s, verdicts: Bytes
) -> int:
    dropped = 0
    for i in range(len(packets)):
        verdict = _search(nodes, rules, packets[i], scratch, scratch[len(_KNOWN_BY) :])
        if verdict == _UNDECIDED:
            verdict = ALLOW if packets[i]["flags"] & (ARP | NEIGHBOUR_DISCOVERY) else otherwise
        verdicts[i] = verdict
        dropped += verdict != ALLOW
    return dropped


def _words(network: Network | None) -> tuple[int, ...]:
    """Address and mask of the high half, then of the low half, as signed 64-bit values."""
    values = (int(network.network_address), int(network.netmask)) if network else (0, 0)
    halves = [value >> shift for shift in (64, 0) for value in values]
    return tuple((half + (1 << 63)) % (1 << 64) - (1 << 63) for half in halves)


def _row(rule: Rule, number: int) -> tuple[int, ...]:
    network = rule.src or rule.dst
    needs = HAS_ADDRESSES if network else 0
    needs |= HAS_PROTOCOL if rule.protocol is not None else 0
    needs |= HAS_PORTS if rule.names_ports else 0
    ends = *_words(rule.src), *_words(rule.dst), *rule.src_ports, *rule.dst_ports
    version = network.version if network else 0
    return *ends, version, rule.protocol or 0, needs, rule.action == "drop", number


def _bounds(rows: Rules) -> tuple[Int64s, Int64s]:
    """The least and the most value that each rule matches, in each field."""
    pairs = []
    for half in _HALVES:
        value, mask = rows[half], rows[f"{half}_mask"]
        most = value | ~mask & np.where(rows["version"] == 4, 0xFFFFFFFF, -1)
        pairs.append((np.where(mask, value, _LEAST), np.where(mask, most, _MOST)))
    named, protocol = rows["needs"] & HAS_PROTOCOL, rows["protocol"]
    pairs.append((protocol, np.where(named, protocol, 255)))
    pairs += [(rows[f"{side}_min"], rows[f"{side}_max"]) for side in ("src", "dst")]
    return np.stack([least for least, _ in pairs]), np.stack([most for _, most in pairs])


def _best_cut(least: Int64s, most: Int64s) -> tuple[int, int] | None:
    """The field and the value that spare a search the most rules, whichever side it takes."""
    sample = np.linspace(0, least.shape[1] - 1, _CANDIDATES).astype(np.intp)
    cuts = np.hstack((np.sort(most)[:, sample], np.sort(least)[:, sample] - 1))
    left = (most[:, None, :] <= cuts[:, :, None]).sum(2)
    right = (least[:, None, :] > cuts[:, :, None]).sum(2)
    gain = np.minimum(left, right)
    field, place = np.unravel_index(gain.argmax(), gain.shape)
    return (int(field), int(cuts[field, place])) if gain[field, place] >= 1 else None


def _grow(rows: Rules) -> tuple[Nodes, Rules]:
    least, most = _bounds(rows)
    groups, nodes, order = [np.arange(len(rows))], list[tuple[int, ...]](), list[int]()
    for group in groups:
        first = group[0] if len(group) else 0
        found = _best_cut(least[:, group], most[:, group]) if len(group) > _LEAF_RULES else None
        if found is None:
            nodes.append((0, _LEAF, first, len(order), len(order) + len(group), 0))
            order += group.tolist()
            continue
        field, cut = found
        left, right = most[field, group] <= cut, least[field, group] > cut
        children = []
        for part in (group[left], group[right], group[~left & ~right]):
            children.append(len(groups) if len(part) else 0)
            groups += [part] if len(part) else []
        nodes.append((cut, field, first, *children))
    return np.array(nodes, _NODE), rows[np.array(order, np.intp)]


class RuleTable:
    def __init__(self, rules: Sequence[Rule], drop_by_default: bool) -> None:
        rows = np.array([_row(rule, number) for number, rule in enumerate(rules)], _RULE)
        self._nodes, self._rules = _grow(rows)
        self._otherwise = DENY if drop_by_default else ALLOW
        self._scratch = np.zeros(len(_KNOWN_BY) + len(self._nodes) + 2, np.int64)

    def judge(self, packets: Packets) -> tuple[Bytes, bool]:
        """Each packet's verdict, and whether any is not ALLOW."""
        verdicts = np.empty(len(packets), np.uint8)
        table = self._nodes, self._rules, self._otherwise
        return verdicts, _judge(*table, packets, self._scratch, verdicts) > 0
