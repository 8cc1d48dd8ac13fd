"""The firewall applies its rules to the first packet of a flow.

Once a flow is allowed, its packets pass in both directions, and so do ICMP errors about it.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.firewall.config import FirewallConfig
from coco_elements.builtin.rules.element import PacketFilter
from coco_elements.builtin.rules.table import ALLOW, CANNOT_READ, NO_RULE, REASONS, RuleTable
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

_NO_ROOM, _UNRELATED = len(REASONS) + 1, len(REASONS) + 2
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
    defer: StepAddress  # This and the next are None if the rules only allow and drop.
    count_hits: StepAddress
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


@inline
def _decide(direction: _Direction, frames: Frames, scratch: Scratch, i: int) -> None:
    """Settles the verdict of a packet that the rules have judged, once its flow has been added."""
    row, flags, verdicts = scratch.rows[i], frames.packets[i]["flags"], scratch.verdicts
    is_first = row >= 0 and (
        not direction.states[row]["origin"] or is_closed(direction.states[row]["phase"])
    )
    belongs = _admit(direction, frames, scratch, i)
    if flags & UNREADABLE:
        verdicts[i] = CANNOT_READ
    elif flags & (ICMP_ERROR | LATER_FRAGMENT):
        verdicts[i] = ALLOW if belongs else _UNRELATED
    elif row == TABLE_FULL:
        verdicts[i] = _NO_ROOM
    elif is_first or not belongs or verdicts[i] != ALLOW:
        return
    scratch.rules[i] = NO_RULE  # It was not the rule that decided.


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
        for i in range(len(packets) if direction.count_hits else 0):
            wanted[i] = 0  # No record or answer is due.
        return 0
    call(direction.judge, data, packets, scratch)
    if direction.defer and call(direction.defer, data, packets, scratch):
        return 0
    for i in range(len(packets)):
        if wanted[i] == FIND and _may_open(packets[i]["flags"], verdicts[i]):
            wanted[i] = ADD
    # An earlier packet of this batch may be opening the flow that a later one depends on.
    call(direction.look_up, data, frames.flows, scratch)
    dropped = 0
    for i in range(len(packets)):
        if wanted[i] != SKIP:
            _decide(direction, frames, working, i)
            dropped += verdicts[i] != ALLOW
    if direction.count_hits:
        call(direction.count_hits, data, packets, scratch)
    return dropped


class Firewall(PacketFilter[FirewallConfig]):
    """A stateful packet filter, with one rule table for each direction."""

    flows: FlowTable

    def set_up(self) -> None:
        super().set_up()
        self.flows = FlowTable(_STATE, self.config)
        rules, default = self.config.all_rules, self.config.default
        inbound, outbound = (
            {number for number, rule in enumerate(rules) if rule.origin == side}
            for side in ("egress", "ingress")
        )
        rejects = default == "reject"
        self._tables = (
            RuleTable(rules, default != "allow", reject_by_default=rejects, without=inbound),
            RuleTable(rules, True, without=outbound),
        )

    def _make_step(self, chain: str, backward: bool) -> Step:
        table, judge = self.flows, self._tables[backward].step(only_marked=True)
        actions = self.actions(chain)
        defer, count = actions and actions.defer_step, actions and actions.count_step
        steps = table.look_up_step(chain), judge, quotes_step(), defer, count
        timeout, origin = self.config.tcp_idle_seconds, 1 + backward
        return Step(
            _process, _Direction(*steps, table.keys, table.state, timeout, origin), _REASONS
        )
