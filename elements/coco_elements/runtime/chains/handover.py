"""Takes a chain from one route to the next without losing, repeating or reordering a packet.

1. Each core builds the new pipeline beside the old, copies its large flow tables ahead, and tells
   the others that it is *prepared*.
2. When all are prepared, the ports feed the new pipeline. Its stages are paused, so packets queue.
3. The old pipeline drains: an END message follows the last packet through it, in each direction.
4. A stage that has drained sends its flows to their new owners, which then resume.

From step 1 on the cores need no operator. If the operator dies before all have the plan, the
old route simply stays. If a core dies, the others stop waiting for it and take the new route.
"""

import logging
from collections.abc import Callable, Mapping
from enum import IntEnum

from coco_elements.runtime.chains.hop import Hop
from coco_elements.runtime.chains.pipeline import Pipeline, buckets_of
from coco_elements.runtime.chains.state_transfer import StateTransfer
from coco_elements.runtime.context import EngineContext
from coco_elements.runtime.links.framing import Kind, Lane

log = logging.getLogger(__name__)

# How long to wait for a core whose link is down, and for one that is connected but silent.
_UNREACHABLE_SECONDS = 1.0
_SILENT_SECONDS = 30.0


class Phase(IntEnum):
    """How far a core has come in a handover. Cores send these numbers to each other."""

    UNAWARE = 0
    PREPARED = 1
    SWITCHED = 2
    SETTLED = 3  # it has sent all that it ever will for the old route


class Handover:
    """This core's part in moving one chain from the pipeline `old` to `new`."""

    def __init__(self, chain: str, old: Pipeline, new: Pipeline, context: EngineContext) -> None:
        self.old, self.new = old, new
        self._transfer = StateTransfer(chain, old, new, context)
        self._can_run = not new.errors
        self.phase = Phase.PREPARED if self._can_run and self._transfer.is_ready else Phase.UNAWARE
        self.peers = (old.route.cores | new.route.cores) - {context.name}
        self.held_seconds = 0.0
        self._chain, self._context = chain, context
        self._switched = self._last_reached = 0.0
        # The cores that may still send on each old hop, and the hops that this core has ended.
        self._senders: dict[Hop, set[str]] = {}
        self._ended: set[Hop] = set()
        for backward, path in enumerate(old.paths):
            before = old.route.stages[::-1] if backward else old.route.stages
            for hop, stage in zip(path, before, strict=False):
                self._senders[hop] = {*stage.owners, *stage.relays}
        self._to_export = set(old.owned)
        # For each new stage on this core, the previous owners whose state it still waits for.
        self._awaited_owners: dict[str, set[str]] = {}
        for stage in new.route.stages:
            if context.name in stage.owners and (before_stage := old.stages.get(stage.name)):
                mine = buckets_of(stage, context.name)
                owners = before_stage.owners
                self._awaited_owners[stage.name] = {
                    core for core in owners if (buckets_of(before_stage, core) & mine).any()
                }
                for hop in new.hops_into(stage.name):
                    hop.pause(True)

    @property
    def progress(self) -> tuple[int, ...]:
        """A value that changes whenever the handover takes a step."""
        counts = len(self._ended), len(self._to_export), len(self._awaited_owners)
        return self.phase, self._transfer.steps, *counts

    def handle_message(self, peer: str, kind: Kind, lane: Lane, body: bytearray) -> None:
        """Handles a peer's END for an old hop, or what it sends of a new stage's state."""
        if kind == Kind.END and lane.epoch == self.old.route.epoch:
            if hop := self.old.hops.get((lane.backward, lane.stage)):
                self._senders[hop].discard(peer)
        elif lane.epoch == self.new.route.epoch:
            awaited = self._awaited_owners.get(lane.stage, set())
            if kind == Kind.COPIED or (kind == Kind.COPY and peer in awaited):
                self._transfer.handle_message(peer, kind, lane.stage, body)
            elif kind in (Kind.STATE, Kind.REST) and peer in awaited:
                awaited.discard(peer)
                self._transfer.adopt(peer, lane.stage, kind, body)

    def copy_ahead(self, now: float) -> None:
        """Goes on copying flows, and is prepared once that has caught up with the traffic."""
        self._transfer.copy_ahead(now)
        if self.phase == Phase.UNAWARE and self._can_run and self._transfer.is_ready:
            self.phase = Phase.PREPARED

    def abandon(self) -> None:
        """Discards what has been copied ahead."""
        self._transfer.close()

    def may_switch(self, phases: Mapping[str, Phase]) -> bool:
        """Says whether all cores are prepared, or one has already switched."""
        known = phases.values()
        everyone = self.phase == Phase.PREPARED and all(p >= Phase.PREPARED for p in known)
        return everyone or any(phase >= Phase.SWITCHED for phase in known)

    def switch(self, now: float) -> None:
        self.phase = Phase.SWITCHED
        self._switched = self._last_reached = now

    def advance(self, phases: Mapping[str, Phase], now: float) -> bool:
        """Takes every step that is possible now. Returns True when nothing is left to wait for."""
        done = {peer for peer, phase in phases.items() if phase == Phase.SETTLED}
        for path in self.old.paths:
            self._end_hops(path, done)
        for stage in list(self._to_export):
            if all(self._is_drained(hop, done) for hop in self.old.hops_into(stage)):
                self._export_state(stage)
        for stage, old_owners in list(self._awaited_owners.items()):
            if old_owners <= done:
                self._release(stage, now)
        if not self._to_export and not self._awaited_owners:  # Held packets come first.
            self._transfer.remove_some()
        hops = self.old.hops.values()
        unconfirmed = any(outbox.awaits_peer() for hop in hops for outbox in hop.outboxes.values())
        waiting = (
            self._to_export or self._awaited_owners or len(self._ended) < len(hops) or unconfirmed
        )
        return (not waiting and self._transfer.is_finished) or self._timed_out(done, now)

    def finish(self, redirect: Callable[[Hop], None], now: float) -> None:
        """Takes the remaining steps without waiting. Packets still queued take the new route."""
        for stage in list(self._to_export):
            self._export_state(stage)
        self._transfer.close()
        for stage in list(self._awaited_owners):
            self._release(stage, now)
        for hop in self.old.hops.values():
            redirect(hop)
        self.phase = Phase.SETTLED

    def _timed_out(self, done: set[str], now: float) -> bool:
        if all(self._context.link(peer).connected for peer in self.peers - done):
            self._last_reached = now
        if (
            now - self._last_reached < _UNREACHABLE_SECONDS
            and now - self._switched < _SILENT_SECONDS
        ):
            return False
        log.warning("%s: a core did not finish the handover; going on without it", self._chain)
        return True

    def _is_drained(self, hop: Hop, done: set[str]) -> bool:
        return not hop.buffer.packets and self._senders[hop] <= done

    def _end_hops(self, path: list[Hop], done: set[str]) -> None:
        """Sends END for each hop on which this core will send no more packets."""
        me = self._context.name
        before: Hop | None = None
        for hop in path:
            fed = (
                before
                and before.lane.stage in self.old.owned
                and not self._is_drained(before, done)
            )
            unsent = (outbox.may_be_overtaken() for outbox in hop.outboxes.values())
            if hop not in self._ended and not fed and not any(unsent):
                self._ended.add(hop)
                if me in self._senders[hop]:
                    self._senders[hop].discard(me)
                    for peer in hop.outboxes:
                        self._context.link(peer).notify(Kind.END, hop.lane)
            before = hop

    def _export_state(self, name: str) -> None:
        """Sends a stage's state to its new owners, and retires the flows that nobody takes."""
        self._to_export.discard(name)
        # Without a switch the other cores expect nothing, and would not take it.
        reachable = self.peers if self.phase >= Phase.SWITCHED else frozenset()
        lane = Lane(self._chain, self.new.route.epoch, stage=name)
        for kind, body in self._transfer.export(name, reachable):
            self.handle_message(self._context.name, kind, lane, body)

    def _release(self, stage: str, now: float) -> None:
        """Resumes a new stage, which no longer waits for state."""
        for peer in self._awaited_owners.pop(stage):  # It has settled without sending its state.
            self._transfer.adopt(peer, stage, Kind.STATE, bytearray())
        self.held_seconds = now - self._switched if self._switched else 0
        for hop in self.new.hops_into(stage):
            hop.pause(False)
