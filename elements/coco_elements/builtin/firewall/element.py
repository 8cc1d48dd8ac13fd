"""The firewall applies its rules to the first packet of a flow.

Once a flow is allowed, its packets pass in both directions, and so do ICMP errors about it.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.compiled import CompiledElement
from coco_elements.builtin.firewall.config import FirewallConfig
from coco_elements.builtin.rules.table import ALLOW, CANNOT_READ, REASONS, RuleTable
from coco_elements.sdk import (
    Bytes,
    FlowTable,
    Frames,
    Packets,
    frame_of,
    inline,
    kernel,
    records,
)
from coco_elements.sdk.connections import is_closed, opens, track
from coco_elements.sdk.flows import ADD, FIND, SKIP, TABLE_FULL, Keys
from coco_elements.sdk.headers import (
    ECHO,
    HAS_ADDRESSES,
    ICMP_ERROR,
    LATER_FRAGMENT,
    NEIGHBOUR_DISCOVERY,
    UNREADABLE,
    flows_in_step,
    quotes_step,
)
from coco_elements.sdk.steps import Scratch, Step, StepAddress, call, unpack

_NO_ROOM, _UNRELATED = 3, 4
_REASONS = *REASONS, "table_full", "unrelated"
# `origin` is 1 for a flow that started at the ingress, and 2 at the egress.
_STATE = np.dtype([("origin", "u1"), ("phase", "u1")])
States = Annotated[NDArray[Any], records(_STATE)]
_ECHO_REQUESTS = 8, 128


class _Direction(NamedTuple):
    """What the firewall needs for the packets that enter at one side of a chain."""

    look_up: StepAddress
    judge: StepAddress
    quotes: StepAddress
    keys: Keys
    states: States
    open_seconds: float  # how long an open TCP connection may be silent
    origin: int


@inline
def _admit(direction: _Direction, frames: Frames, scratch: Scratch, i: int) -> bool:
    """Says whether a packet belongs to its row's flow, and if so tracks it."""
    packet, flow, row, side = frames.packets[i], frames.flows[i], scratch.rows[i], scratch.sides[i]
    if row < 0 or flow["flags"] & (UNREADABLE | NEIGHBOUR_DISCOVERY):
        return False
    frame, state, origin = frame_of(frames.data, flow), direction.states[row], direction.origin
    state["origin"] = state["origin"] or origin
    # The packet must come from the side of the chain where its sender is. A ping request is never
    # a reply.
    belongs = (state["origin"] == origin) != (side == 1)
    if flow["flags"] & (ECHO | ICMP_ERROR) == ECHO and frame[flow["l4"]] in _ECHO_REQUESTS:
        belongs &= side == 0
    # An ICMP error can only be for the host that sent what it quotes.
    belongs &= packet["dst_low"] == flow["dst_low"] and packet["dst_high"] == flow["dst_high"]
    if is_closed(state["phase"]) and opens(frame, flow):
        belongs = scratch.wanted[i] == ADD
        if belongs:  # A new connection, on the ports of an old one.
            state["origin"] = 3 - origin if side else origin
    if belongs:
        key = direction.keys[row]
        state["phase"] = track(frame, flow, side, state["phase"], key, direction.open_seconds)
    return bool(belongs)


@inline
def _may_open(flags: int, verdict: int) -> bool:
    """ICMP errors and later fragments pass only as part of a flow, and some frames have none."""
    excluded = flags & (UNREADABLE | ICMP_ERROR | LATER_FRAGMENT | NEIGHBOUR_DISCOVERY)
    return verdict == ALLOW and not excluded and bool(flags & HAS_ADDRESSES)


@kernel
def _process(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Passes the packets of known flows, and applies the rules to the rest."""
    direction, working = unpack(state, _Direction), unpack(scratch, Scratch)
    verdicts, wanted = working.verdicts, working.wanted
    frames = Frames(data, packets, flows_in_step(direction.quotes, data, packets, scratch))
    for i in range(len(packets)):
        wanted[i] = FIND
    call(direction.look_up, data, frames.flows, scratch)
    unknown = 0
    for i in range(len(packets)):
        verdicts[i] = not _admit(direction, frames, working, i)
        wanted[i], unknown = FIND if verdicts[i] else SKIP, unknown + verdicts[i]
    if not unknown:
        return 0
    call(direction.judge, data, packets, scratch)
    for i in range(len(packets)):
        if wanted[i] == FIND and _may_open(packets[i]["flags"], verdicts[i]):
            wanted[i] = ADD
    # An earlier packet of this batch may be opening the flow that a later one depends on.
    call(direction.look_up, data, frames.flows, scratch)
    dropped = 0
    for i in range(len(packets)):
        if wanted[i] == SKIP:
            continue
        belongs = _admit(direction, frames, working, i)
        if packets[i]["flags"] & UNREADABLE:
            verdicts[i] = CANNOT_READ
        elif packets[i]["flags"] & (ICMP_ERROR | LATER_FRAGMENT):
            verdicts[i] = ALLOW if belongs else _UNRELATED
        elif working.rows[i] == TABLE_FULL:
            verdicts[i] = _NO_ROOM
        dropped += verdicts[i] != ALLOW
    return dropped


class Firewall(CompiledElement[FirewallConfig]):
    """A stateful packet filter, with one rule table for each direction."""

    flows: FlowTable

    def set_up(self) -> None:
        self.flows = FlowTable(_STATE, self.config)
        rules, drops = self.config.all_rules, self.config.default == "drop"
        self._tables = (
            RuleTable([rule for rule in rules if rule.origin != "egress"], drops),
            RuleTable([rule for rule in rules if rule.origin != "ingress"], True),
        )

    def _make_step(self, chain: str, backward: bool) -> Step:
        table, judge = self.flows, self._tables[backward].step(only_marked=True)
        steps = table.look_up_step(chain), judge, quotes_step()
        timeout, origin = self.config.tcp_idle_seconds, 1 + backward
        return Step(
            _process, _Direction(*steps, table.keys, table.state, timeout, origin), _REASONS
        )
