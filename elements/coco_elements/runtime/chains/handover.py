"""Takes a chain from one route to the next without losing, repeating or reordering a packet.

1. Each core builds the new pipeline beside the old, and tells the others that it is *prepared*.
2. When all are prepared, the ports feed the new pipeline. Its stages are paused, so packets queue.
3. The old pipeline drains: an END message follows the last packet through it, in each direction.
4. A stage that has drained sends its flows to their new owners, which then resume.

From step 1 on the cores need no operator. If the operator dies before all have the plan, the
old route simply stays. If a core dies, the others stop waiting for it and take the new route.
"""

import logging
from collections.abc import Callable, Mapping
from enum import IntEnum

from coco_elements.ports.base import Port
from coco_elements.protocol.plan import ElementPlan, Stage
from coco_elements.runtime.chains.hop import Hop
from coco_elements.runtime.chains.pipeline import Pipeline, buckets_of
from coco_elements.runtime.context import EngineContext
from coco_elements.runtime.links.framing import Kind, Lane
from coco_elements.sdk import Element, state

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


def _can_reuse_state(old: Stage, new: Stage | None) -> bool:
    """Whether the new stage can use the old one's state."""
    if new is None or new.work.kind != old.work.kind:
        return False
    return not isinstance(old.work, ElementPlan) or old.work.type == getattr(new.work, "type", "")


class Handover:
    """This core's part in moving one chain from the pipeline `old` to `new`."""

    def __init__(self, chain: str, old: Pipeline, new: Pipeline, context: EngineContext) -> None:
        self.old, self.new = old, new
        self.phase = Phase.UNAWARE if new.errors else Phase.PREPARED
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
        return self.phase, len(self._ended), len(self._to_export), len(self._awaited_owners)

    def handle_message(self, peer: str, kind: Kind, lane: Lane, body: bytearray) -> None:
        """Handles a peer's END for an old hop, or its STATE for a new stage."""
        if kind == Kind.END and lane.epoch == self.old.route.epoch:
            if hop := self.old.hops.get((lane.backward, lane.stage)):
                self._senders[hop].discard(peer)
        elif lane.epoch == self.new.route.epoch and peer in self._awaited_owners.get(
            lane.stage, ()
        ):
            self._awaited_owners[lane.stage].discard(peer)
            if body:
                self._import_state(lane.stage, body)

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
        hops = self.old.hops.values()
        unconfirmed = any(outbox.awaits_peer() for hop in hops for outbox in hop.outboxes.values())
        waiting = (
            self._to_export or self._awaited_owners or len(self._ended) < len(hops) or unconfirmed
        )
        return not waiting or self._timed_out(done, now)

    def finish(self, redirect: Callable[[Hop], None], now: float) -> None:
        """Takes the remaining steps without waiting. Packets still queued take the new route."""
        for stage in list(self._to_export):
            self._export_state(stage)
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
            unsent = any(outbox.buffer.packets for outbox in hop.outboxes.values())
            if hop not in self._ended and not fed and not unsent:
                self._ended.add(hop)
                if me in self._senders[hop]:
                    self._senders[hop].discard(me)
                    for peer in hop.outboxes:
                        self._context.link(peer).notify(Kind.END, hop.lane)
            before = hop

    def _export_state(self, name: str) -> None:
        """Sends a stage's state to its new owners, and retires the flows that nobody takes."""
        self._to_export.discard(name)
        me, old, new = self._context.name, self.old.stages[name], self.new.stages.get(name)
        processor = self.old.processors.get(name)
        mine = buckets_of(old, me)
        # Without a switch the other cores expect nothing, and would not take it.
        reachable = self.peers if self.phase >= Phase.SWITCHED else set()
        for core in new.owners if new else ():
            assert new
            moving = mine & buckets_of(new, core)
            if not moving.any() or (core != me and core not in reachable):
                continue
            body = bytearray()
            if _can_reuse_state(old, new) and not (
                core == me and processor is self.new.processors.get(name)
            ):
                if isinstance(processor, Port):
                    body += processor.export()
                elif processor:
                    body = state.give(processor, self._chain, moving, moving.sum() / mine.sum())
                    mine = mine & ~moving
            lane = Lane(self._chain, self.new.route.epoch, stage=name)
            if core == me:
                self.handle_message(me, Kind.STATE, lane, body)
            else:
                self._context.link(core).notify(Kind.STATE, lane, body)
        if isinstance(processor, Element) and processor.flows is not None:
            stays = new is not None and processor is self.new.processors.get(name)
            left = ~buckets_of(new, me) if new and stays else None
            state.retire(processor, self._chain, processor.flows.take(self._chain, left))

    def _import_state(self, stage: str, body: bytearray) -> None:
        processor = self.new.processors.get(stage)
        if isinstance(processor, Port):
            processor.adopt(bytes(body))
        elif processor:
            counters = self.new.hops_into(stage)[0].task.counters
            counters.events.update(state.receive(processor, self._chain, body))

    def _release(self, stage: str, now: float) -> None:
        """Resumes a new stage, which no longer waits for state."""
        del self._awaited_owners[stage]
        self.held_seconds = now - self._switched if self._switched else 0
        for hop in self.new.hops_into(stage):
            hop.pause(False)
