"""The firewall applies its rules to the first packet of a flow.

Once a flow is allowed, its packets pass in both directions, and so do ICMP errors about it.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.firewall.config import FirewallConfig
from coco_elements.builtin.rules.table import ALLOW, CANNOT_READ, REASONS, RuleTable
from coco_elements.sdk import (
    Batch,
    Bools,
    Bytes,
    Element,
    FlowTable,
    Frames,
    Int32s,
    Packets,
    frame_of,
    kernel,
    records,
)
from coco_elements.sdk.connections import is_closed, opens, track
from coco_elements.sdk.flows import TABLE_FULL, Keys
from coco_elements.sdk.headers import (
    ECHO,
    HAS_ADDRESSES,
    ICMP_ERROR,
    LATER_FRAGMENT,
    NEIGHBOUR_DISCOVERY,
    UNREADABLE,
    flows_of,
)

_NO_ROOM, _UNRELATED = 3, 4
_REASONS = *REASONS, "table_full", "unrelated"
# `origin` is 1 for a flow that started at the ingress, and 2 at the egress.
_STATE = np.dtype([("origin", "u1"), ("phase", "u1")])
States = Annotated[NDArray[Any], records(_STATE)]
_ECHO_REQUESTS = 8, 128


class _Connections(NamedTuple):
    """The flow table, and how long it keeps an open TCP connection that is silent."""

    keys: Keys
    states: States
    open_seconds: float


class _Matches(NamedTuple):
    """How each packet of a batch relates to the flow table."""

    rows: Int32s
    sides: Bytes
    allowed: Bools  # The rules let it open a flow.
    unmatched: Bools  # It belongs to no known flow. The kernel fills this in.


@kernel
def _admit(connections: _Connections, origin: int, frames: Frames, matches: _Matches) -> int:
    """Tracks the packets that belong to their row's flow, and returns how many do not."""
    keys, states, open_seconds = connections
    data, packets, flows = frames
    rows, sides, allowed, unmatched = matches
    count = 0
    for i in range(len(flows)):
        flow, frame = flows[i], frame_of(data, flows[i])
        unmatched[i] = True
        if rows[i] >= 0 and not flow["flags"] & (UNREADABLE | NEIGHBOUR_DISCOVERY):
            state, side = states[rows[i]], sides[i]
            state["origin"] = state["origin"] or origin
            # The packet must come from the side of the chain where its sender is. A ping request is
            # never a reply.
            unmatched[i] = (state["origin"] == origin) == (side == 1)
            if flow["flags"] & (ECHO | ICMP_ERROR) == ECHO and frame[flow["l4"]] in _ECHO_REQUESTS:
                unmatched[i] |= side == 1
            # An ICMP error can only be for the host that sent what it quotes.
            unmatched[i] |= packets[i]["dst_low"] != flow["dst_low"]
            unmatched[i] |= packets[i]["dst_high"] != flow["dst_high"]
            if is_closed(state["phase"]) and opens(frame, flow):
                unmatched[i] = not allowed[i]
                if allowed[i]:  # A new connection, on the ports of an old one.
                    state["origin"] = 3 - origin if side else origin
            if not unmatched[i]:
                key = keys[rows[i]]
                state["phase"] = track(frame, flow, side, state["phase"], key, open_seconds)
        count += unmatched[i]
    return count


class Firewall(Element[FirewallConfig]):
    """A stateful packet filter, with one rule table for each direction."""

    flows: FlowTable

    def set_up(self) -> None:
        self.flows = FlowTable(_STATE, self.config)
        self._connections = _Connections(
            self.flows.keys, self.flows.state, self.config.tcp_idle_seconds
        )
        rules, drops = self.config.all_rules, self.config.default == "drop"
        self._tables = (
            RuleTable([rule for rule in rules if rule.origin != "egress"], drops),
            RuleTable([rule for rule in rules if rule.origin != "ingress"], True),
        )

    def process(self, batch: Batch) -> None:
        """Passes the packets of known flows, and applies the rules to the rest."""
        flows = flows_of(batch)
        _, unmatched = self._track(batch, batch.packets, flows, np.zeros(len(batch), np.bool_))
        if unmatched is None:
            return
        packets, flows = batch.packets[unmatched], flows[unmatched]
        decided, _ = self._tables[batch.backward].judge(packets)
        flags = packets["flags"]
        decided[flags & UNREADABLE != 0] = CANNOT_READ
        # ICMP errors and later fragments pass only as part of a flow. An earlier packet of this
        # batch may be opening that flow, so they are looked up again below.
        dependent = flags & (ICMP_ERROR | LATER_FRAGMENT) != 0
        stateless = (flags & HAS_ADDRESSES == 0) | (flags & NEIGHBOUR_DISCOVERY != 0)
        opening = (decided == ALLOW) & ~dependent & ~stateless
        rows, unknown = self._track(batch, packets, flows, opening)
        decided[dependent & (decided != CANNOT_READ)] = ALLOW
        if unknown is not None:
            decided[dependent & unknown & (decided == ALLOW)] = _UNRELATED
        decided[rows == TABLE_FULL] = _NO_ROOM
        verdicts = np.zeros(len(batch), np.uint8)
        verdicts[unmatched] = decided
        batch.drop_by(verdicts, _REASONS)

    def _track(
        self, batch: Batch, packets: Packets, flows: Packets, add: Bools
    ) -> tuple[Int32s, Bools | None]:
        """Returns each packet's row, and a mask of those in no known flow, or None if all are."""
        rows, sides, _ = self.flows.look_up(batch, flows, add)
        unmatched = np.empty(len(flows), np.bool_)
        frames, matches = Frames(batch.data, packets, flows), _Matches(rows, sides, add, unmatched)
        count = _admit(self._connections, 1 + batch.backward, frames, matches)
        return rows, unmatched if count else None
