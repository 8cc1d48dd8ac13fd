"""Finds the first rule that matches a packet, using a decision tree instead of trying every rule.

Each node divides the range of one header field into equal cells. A rule that lies within one cell
goes to that cell's child. Rules that span several cells go to one extra child, `across`, so no rule
is stored twice. A search visits the packet's cell and `across`, and skips every subtree whose first
rule comes after the best match so far.
"""

from collections.abc import Container, Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.rules.config import Match, Rule
from coco_elements.configs.fields import Network
from coco_elements.sdk import Batch, Bytes, Int32s, Int64s, Packets, inline, kernel, records, wide
from coco_elements.sdk.headers import (
    HAS_ADDRESSES,
    HAS_PORTS,
    HAS_PROTOCOL,
    ICMP,
    ICMPV6,
    LATER_FRAGMENT,
    UNREADABLE,
    has_ports,
    resolves_addresses,
)
from coco_elements.sdk.steps import Scratch, Step, unpack

ALLOW, DENY, CANNOT_READ, REJECT, _UNDECIDED = range(5)
REASONS = "denied", "unreadable", "rejected"
NO_RULE = _NO_TYPE = -1
_VERDICTS = {"allow": ALLOW, "drop": DENY, "reject": REJECT}

_HALVES = [f"{side}_{half}" for side in ("src", "dst") for half in ("high", "low")]
# A rule with lists takes a row for each combination. `number` is the row's, and `rule` the rule's.
_RULE = np.dtype(
    [(name + part, "i8") for name in _HALVES for part in ("", "_mask")]
    + [(name, "i4") for name in ("src_min", "src_max", "dst_min", "dst_max")]
    + [(name, "i4") for name in ("version", "protocol", "icmp_type", "needs", "verdict")]
    + [(name, "i4") for name in ("rule", "number")],
    align=True,
)
# `start` and `count` give the range of a node's cells, or of a leaf's rules. `first` is the number
# of the earliest rule below the node. A child of 0 means that there is none.
_NODE = np.dtype(
    [("base", "i8")]
    + [(name, "i4") for name in ("field", "shift", "first", "start", "count", "across")]
)
Rules = Annotated[NDArray[Any], records(_RULE)]
Nodes = Annotated[NDArray[Any], records(_NODE)]
# The fields are the four address halves, the protocol and the two ports. This lists, for each, the
# packet flag that says it is known.
_KNOWN_BY = (*[HAS_ADDRESSES] * 4, HAS_PROTOCOL, HAS_PORTS, HAS_PORTS)
_LEAF, _LEAF_RULES = -1, 3
_CELL_BITS = 1, 3, 5, 8
_LEAST, _MOST = -(1 << 63), (1 << 63) - 1
_WHOLE = (*[(_LEAST, _MOST)] * 4, (0, 255), (0, 65535), (0, 65535))
# Rules in `across` cost more than those in a cell, because every search visits them.
_ACROSS_WEIGHT = 1.5


class _Tree(NamedTuple):
    """The search tree of a list of rules, with the working memory for a search."""

    nodes: Nodes
    cells: Int32s  # the child node of each cell
    rules: Rules  # in the order of the leaves
    default: int  # the verdict when no rule decides
    values: Int64s  # the fields of the packet that is being looked up
    stack: Int64s  # the nodes that are still to be visited
    only_marked: bool  # Packets whose verdict is 0 already are not judged.


@inline
def _known_fields_match(rule: Any, packet: Any) -> bool:
    """Says whether the rule matches in all the fields that could be read from the packet."""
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
def _icmp_type(data: Bytes, packet: Any) -> int:
    if packet["protocol"] != ICMP and packet["protocol"] != ICMPV6:
        return _NO_TYPE
    at = packet["offset"] + packet["l4"]
    known = not packet["flags"] & (UNREADABLE | LATER_FRAGMENT) and packet["l4"] < packet["end"]
    return wide(data[at]) if known and at < len(data) else _NO_TYPE


@inline
def _verdict(rule: Any, packet: Any, icmp_type: int) -> tuple[int, int]:
    """Returns what one rule decides, or _UNDECIDED, and its number if it matches in every field."""
    flags, allows = packet["flags"], rule["verdict"] == ALLOW
    if not _known_fields_match(rule, packet):
        return _UNDECIDED, NO_RULE
    other_type = rule["icmp_type"] != _NO_TYPE and rule["icmp_type"] != icmp_type
    if not other_type and not rule["needs"] & ~flags:
        return wide(rule["verdict"]), wide(rule["rule"])
    if other_type and icmp_type != _NO_TYPE:
        return _UNDECIDED, NO_RULE
    # The rule asks for a field that the frame lacks.
    if flags & UNREADABLE or (other_type and not flags & LATER_FRAGMENT):
        return _UNDECIDED if allows else CANNOT_READ, NO_RULE
    # The first fragment is judged by its ports, and the rest are useless without it.
    return ALLOW if flags & LATER_FRAGMENT and allows else _UNDECIDED, NO_RULE


@inline
def _search(tree: _Tree, packet: Any, icmp_type: int) -> tuple[int, int]:
    """Returns what `_verdict` does for the first rule that decides on the packet."""
    nodes, cells, rules, _, values, stack, _ = tree
    values[0], values[1] = packet["src_high"], packet["src_low"]
    values[2], values[3] = packet["dst_high"], packet["dst_low"]
    values[4], values[5], values[6] = packet["protocol"], packet["src_port"], packet["dst_port"]
    unknown = ~packet["flags"] if packet["flags"] & (UNREADABLE | LATER_FRAGMENT) else 0
    best, verdict, at, depth = len(rules), wide(_UNDECIDED), wide(0), wide(0)
    decider = wide(NO_RULE)
    while True:
        node = nodes[at]
        at = wide(0)
        if node["first"] < best and node["field"] == _LEAF:
            for index in range(node["start"], node["start"] + node["count"]):
                if rules[index]["number"] >= best:
                    break
                found, rule = _verdict(rules[index], packet, icmp_type)
                if found != _UNDECIDED:
                    best, verdict, decider = wide(rules[index]["number"]), found, rule
        elif node["first"] < best:
            stack[depth] = node["across"]
            depth += node["across"] != 0
            cell = (values[node["field"]] >> node["shift"]) - node["base"]
            if unknown and unknown & _KNOWN_BY[node["field"]]:
                for index in range(node["start"], node["start"] + node["count"]):
                    stack[depth] = cells[index]
                    depth += cells[index] != 0
            elif 0 <= cell < node["count"]:
                at = wide(cells[node["start"] + cell])
        if not at:
            if not depth:
                return verdict, decider
            depth -= 1
            at = stack[depth]


@kernel
def _judge(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Fills `verdicts` and `rules`, and returns how many verdicts are not ALLOW."""
    tree, working = unpack(state, _Tree), unpack(scratch, Scratch)
    verdicts, dropped = working.verdicts, 0
    for i in range(len(packets)):
        if tree.only_marked and not verdicts[i]:
            working.rules[i] = NO_RULE
            continue
        verdict, working.rules[i] = _search(tree, packets[i], _icmp_type(data, packets[i]))
        if verdict == _UNDECIDED:
            verdict = ALLOW if resolves_addresses(packets[i]) else tree.default
        verdicts[i] = verdict
        dropped += verdict != ALLOW
    return dropped


def _words(network: Network | None) -> tuple[int, ...]:
    """Address and mask of the high half, then of the low half, as signed 64-bit values."""
    values = (int(network.network_address), int(network.netmask)) if network else (0, 0)
    halves = [value >> shift for shift in (64, 0) for value in values]
    return tuple((half + (1 << 63)) % (1 << 64) - (1 << 63) for half in halves)


def _row(match: Match, rule: Rule) -> tuple[int, ...]:
    """Returns a record of the dtype _RULE, but for its two numbers."""
    needs = HAS_ADDRESSES if match.src or match.dst else 0
    needs |= HAS_PROTOCOL if match.protocol is not None else 0
    needs |= HAS_PORTS if rule.names_ports else 0
    ends = *_words(match.src), *_words(match.dst), *match.src_ports, *match.dst_ports
    icmp_type = _NO_TYPE if match.icmp_type is None else match.icmp_type
    return *ends, match.version or 0, match.protocol or 0, icmp_type, needs, _VERDICTS[rule.action]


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


class _Cut(NamedTuple):
    """One way to divide a node's rules into cells."""

    cost: float  # about how many rules a search is left with
    field: int
    shift: int
    base: int
    cells: Int64s  # each rule's cell, or -1 if it spans several


def _cuts(least: Int64s, most: Int64s) -> Iterator[_Cut]:
    """Yields the useful ways to divide these rules, over all fields and cell sizes."""
    for field, (low, high) in enumerate(zip(least, most, strict=True)):
        narrow = (low != _WHOLE[field][0]) | (high != _WHOLE[field][1])
        if not narrow.any():
            continue
        first, last = int(low[narrow].min()), int(high[narrow].max())
        for bits in (bits for bits in _CELL_BITS if 1 << bits <= 8 * len(low)):
            shift = max(0, (last - first).bit_length() - bits)
            within = narrow & (low >> shift == high >> shift)
            cells = np.where(within, (low >> shift) - (first >> shift), -1)
            across, *sizes = np.bincount(cells + 1, minlength=2).tolist()
            if max(across, *sizes) < len(low):
                yield _Cut(
                    _ACROSS_WEIGHT * across + max(sizes), field, shift, first >> shift, cells
                )


def _build_tree(rows: Rules) -> tuple[Nodes, Int32s, Rules]:
    """Builds the tree breadth first, taking the cheapest cut at each node."""
    least, most = _bounds(rows)
    groups, nodes = [np.arange(len(rows))], list[tuple[int, ...]]()
    children, order = list[int](), list[int]()
    for group in groups:
        first = group[0] if len(group) else 0
        cuts = _cuts(least[:, group], most[:, group]) if len(group) > _LEAF_RULES else ()
        if (cut := min(cuts, key=lambda cut: cut.cost, default=None)) is None:
            nodes.append((0, _LEAF, 0, first, len(order), len(group), 0))
            order += group.tolist()
            continue
        places = [0] * (int(cut.cells.max()) + 2)
        for cell in np.unique(cut.cells).tolist():
            places[cell + 1] = len(groups)
            groups.append(group[cut.cells == cell])
        across, *cells = places
        nodes.append((cut.base, cut.field, cut.shift, first, len(children), len(cells), across))
        children += cells
    return np.array(nodes, _NODE), np.array(children, np.int32), rows[np.array(order, np.intp)]


class RuleTable:
    """A list of rules, prepared for fast matching."""

    def __init__(
        self,
        rules: Sequence[Rule],
        drop_by_default: bool,
        *,
        reject_by_default: bool = False,
        without: Container[int] = (),
    ) -> None:
        """`without` has the numbers of the rules that are left out."""
        listed = [
            (*_row(match, rule), number, 0)
            for number, rule in enumerate(rules)
            if number not in without
            for match in rule.matches()
        ]
        rows = np.array(listed, _RULE)
        rows["number"] = np.arange(len(rows))
        nodes, cells, in_leaves = _build_tree(rows)
        values, stack = np.zeros(len(_KNOWN_BY), np.int64), np.zeros(len(nodes) + 2, np.int64)
        default = REJECT if reject_by_default else DENY if drop_by_default else ALLOW
        self._tree = _Tree(nodes, cells, in_leaves, default, values, stack, False)

    def step(self, only_marked: bool = False) -> Step:
        """Returns a step that judges all packets, or only those whose verdict is not 0 yet."""
        return Step(_judge, self._tree._replace(only_marked=only_marked), REASONS)

    def judge(self, packets: Packets) -> tuple[Bytes, bool]:
        """Returns each packet's verdict, and whether any of them is not ALLOW."""
        dropped, scratch = self.step().run(Batch("", np.zeros(0, np.uint8), packets))
        return scratch.verdicts[: len(packets)].copy(), dropped > 0
