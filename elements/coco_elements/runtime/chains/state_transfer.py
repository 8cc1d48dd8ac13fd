"""Moves the state of a chain's stages to their new owners, for a handover.

A stage's state is sent whole once the stage has drained. The large flow table of a built-in element
is copied ahead, and only the rest is sent then. If copying fails for any reason, it is sent whole.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from coco_elements.builtin.compiled import CompiledElement
from coco_elements.ports.base import Port
from coco_elements.protocol.plan import ElementPlan, Stage
from coco_elements.registry import BUILTIN
from coco_elements.runtime.chains.flow_copy import CHUNK, FlowCopy, FlowRemoval
from coco_elements.runtime.chains.pipeline import Pipeline, buckets_of
from coco_elements.runtime.context import EngineContext
from coco_elements.runtime.links.framing import COPY_AHEAD, Kind, Lane
from coco_elements.sdk import Bools, Element, Flows, state

# A table that has used no more rows than this is sent whole, which takes fewer messages.
LARGEST_SENT_WHOLE = CHUNK
# Flows do not expire while they are copied, so a handover that stalls must not keep copying.
_MOST_SECONDS = 30.0
_REFUSED = -1


class _Move(NamedTuple):
    """Buckets of one stage that go from or to one other replica."""

    stage: str
    core: str


class _Outgoing(NamedTuple):
    copy: FlowCopy
    since: float
    connection: int  # Chunks may have been lost if the link has had another since.


def _can_reuse_state(old: Stage, new: Stage | None) -> bool:
    """Whether the new stage can use the old one's state."""
    if new is None or new.work.kind != old.work.kind:
        return False
    return not isinstance(old.work, ElementPlan) or old.work.type == getattr(new.work, "type", "")


def _builtin_with_flows(pipeline: Pipeline, stage: str) -> Element[Any] | None:
    """A plug-in could change rows that it has not looked up, so its flows are sent whole."""
    processor = pipeline.processors.get(stage)
    if not isinstance(processor, Element) or processor.flows is None:
        return None
    return processor if getattr(pipeline.stages[stage].work, "type", "") in BUILTIN else None


class StateTransfer:
    """This core's part in moving state from the pipeline `old` to `new`."""

    def __init__(self, chain: str, old: Pipeline, new: Pipeline, context: EngineContext) -> None:
        self.steps = 0  # It rises whenever a chunk has been copied or removed.
        self._chain, self._old, self._new, self._context = chain, old, new, context
        self._to_copy = {
            move
            for name in old.owned
            if (element := _builtin_with_flows(old, name))
            and element.flows is not None
            and element.flows.used > LARGEST_SENT_WHOLE
            for move, _ in self._moves(name)
            if self._needs_state(move)
        }
        self._outgoing: dict[_Move, _Outgoing] = {}
        self._chunks_received: Counter[_Move] = Counter()
        self._flows_received: Counter[_Move] = Counter()
        # Each with the element that must retire its flows, unless they live on elsewhere.
        self._removals: list[tuple[FlowRemoval, Element[Any] | None]] = []

    @property
    def is_ready(self) -> bool:
        """Whether all that can be copied ahead has been."""
        return not self._to_copy and all(o.copy.caught_up for o in self._outgoing.values())

    @property
    def is_finished(self) -> bool:
        return not self._removals

    def copy_ahead(self, now: float) -> None:
        """Sends the next chunks. Call it only once all cores have the new plan."""
        for move in list(self._to_copy):
            self._start_copy(move, now)
        for move, (copy, since, connection) in list(self._outgoing.items()):
            if now - since > _MOST_SECONDS or connection != self._connection(move.core):
                self._outgoing.pop(move).copy.stop()
            elif flows := copy.next_chunk():
                self.steps += 1
                self._send(move, Kind.COPY, state.encode(b"", flows))

    def remove_some(self) -> None:
        """Goes on taking out the flows that this core no longer has."""
        if self._removals:
            removal, element = self._removals[-1]
            flows, self.steps = removal.take_some(), self.steps + 1
            if element:
                state.retire(element, self._chain, flows)
            if removal.done:
                self._removals.pop()

    def export(self, name: str, reachable: frozenset[str]) -> Iterator[tuple[Kind, bytearray]]:
        """Sends a stage's state to its new owners. Yields the message for this core, if any."""
        me, processor = self._context.name, self._old.processors.get(name)
        mine = buckets_of(self._old.stages[name], me)
        for move, moving in self._moves(name):
            if move.core != me and move.core not in reachable:
                continue
            kind, body = Kind.STATE, bytearray()
            if isinstance(processor, Port) and self._needs_state(move):
                body += processor.export()
            elif isinstance(processor, Element) and self._needs_state(move):
                kind, body = self._give(move, processor, moving, moving.sum() / mine.sum())
                mine = mine & ~moving
            if move.core == me:
                yield kind, body
            else:
                self._context.link(move.core).notify(kind, self._lane(move), body)
        if isinstance(processor, Element):
            self._retire_rest(name, processor, mine)

    def adopt(self, peer: str, stage: str, kind: Kind, body: bytearray) -> None:
        """Takes in the last message that a previous owner sends for a stage."""
        move, processor = _Move(stage, peer), self._new.processors.get(stage)
        events: Counter[str] = Counter()
        if kind == Kind.STATE:
            self._discard_copies(move)
        if isinstance(processor, Port) and body:
            processor.adopt(bytes(body))
        elif kind == Kind.REST and (element := _builtin_with_flows(self._new, stage)):
            events = self._adopt_rest(move, element, body)
        elif isinstance(processor, Element) and body:
            events = state.receive(processor, self._chain, body)
        self._new.hops_into(stage)[0].task.counters.events.update(events)

    def handle_message(self, peer: str, kind: Kind, stage: str, body: bytearray) -> None:
        """Handles a COPY, or the COPIED that answers it."""
        move = _Move(stage, peer)
        if kind == Kind.COPY:
            stored = self._store_chunk(move, body)
            self._send(
                move, Kind.COPIED, b"%d" % (self._chunks_received[move] if stored else _REFUSED)
            )
        elif move in self._outgoing and int(body) == _REFUSED:
            self._outgoing.pop(move).copy.stop()
        elif move in self._outgoing:
            self._outgoing[move].copy.confirm(int(body))

    def close(self) -> None:
        """Leaves the tables as if nothing had been copied that has not been handed over."""
        self._to_copy.clear()
        while self._outgoing:
            self._outgoing.popitem()[1].copy.stop()
        for move in list(self._chunks_received):
            self._discard_copies(move)
        while self._removals:
            self.remove_some()

    def _moves(self, name: str) -> Iterator[tuple[_Move, Bools]]:
        mine = buckets_of(self._old.stages[name], self._context.name)
        for core in new.owners if (new := self._new.stages.get(name)) else ():
            if (moving := mine & buckets_of(self._new.stages[name], core)).any():
                yield _Move(name, core), moving

    def _needs_state(self, move: _Move) -> bool:
        name = move.stage
        stays = self._old.processors.get(name) is self._new.processors.get(name)
        reusable = _can_reuse_state(self._old.stages[name], self._new.stages.get(name))
        return reusable and not (move.core == self._context.name and stays)

    def _lane(self, move: _Move) -> Lane:
        return Lane(self._chain, self._new.route.epoch, stage=move.stage)

    def _connection(self, core: str) -> int:
        return 1 if core == self._context.name else self._context.link(core).connection

    def _send(self, move: _Move, kind: Kind, body: bytes | bytearray) -> None:
        if move.core == self._context.name:
            self.handle_message(move.core, kind, move.stage, bytearray(body))
        elif kind == Kind.COPY:
            self._context.link(move.core).send_once(kind, self._lane(move), body)
        else:
            self._context.link(move.core).notify(kind, self._lane(move), body)

    def _start_copy(self, move: _Move, now: float) -> None:
        if not (connection := self._connection(move.core)):
            return
        self._to_copy.discard(move)
        element, here = _builtin_with_flows(self._old, move.stage), move.core == self._context.name
        assert element
        assert element.flows is not None
        if here or COPY_AHEAD in self._context.link(move.core).offers:
            buckets = dict(self._moves(move.stage))[move]
            if mark := element.flows.watch(self._chain, buckets):
                copy = FlowCopy(element.flows, self._chain, buckets, mark)
                self._outgoing[move] = _Outgoing(copy, now, connection)

    def _give(
        self, move: _Move, element: Element[Any], moving: Bools, fraction: float
    ) -> tuple[Kind, bytearray]:
        self._to_copy.discard(move)
        if outgoing := self._outgoing.pop(move, None):
            assert element.flows is not None
            usable = outgoing.copy.caught_up and outgoing.connection == self._connection(move.core)
            rest = outgoing.copy.rest() if usable else None
            outgoing.copy.stop()
            if rest:
                self._removals.append((FlowRemoval(element.flows, self._chain, moving), None))
                return Kind.REST, state.encode(element.export(self._chain, fraction), rest)
        return Kind.STATE, state.give(element, self._chain, moving, fraction)

    def _retire_rest(self, name: str, element: Element[Any], left: Bools) -> None:
        """Retires the flows that nobody takes. `left` has the buckets that were not given away."""
        if element.flows is None:
            return
        new = self._new.stages.get(name) if element is self._new.processors.get(name) else None
        kept = buckets_of(new, self._context.name) if new else None
        if not _builtin_with_flows(self._old, name):
            flows = element.flows.take(self._chain, None if kept is None else ~kept)
            state.retire(element, self._chain, flows)
        elif (left := left if kept is None else left & ~kept).any():
            self._removals.append((FlowRemoval(element.flows, self._chain, left), element))

    def _incoming(self, move: _Move) -> Bools:
        old, new = self._old.stages[move.stage], self._new.stages[move.stage]
        return buckets_of(old, move.core) & buckets_of(new, self._context.name)

    def _store(self, move: _Move, element: Element[Any], flows: Flows) -> Flows:
        """Adds or updates flows, and returns those that did not fit."""
        assert element.flows is not None
        before = len(element.flows)
        rows = element.flows.overwrite(self._chain, flows)
        self._flows_received[move] += len(element.flows) - before
        if isinstance(element, CompiledElement):
            element.adopt_rows(self._chain, rows[rows >= 0])
        return Flows(flows.keys[rows < 0], flows.state[rows < 0])

    def _store_chunk(self, move: _Move, body: bytearray) -> bool:
        element = _builtin_with_flows(self._new, move.stage)
        if not element or element.flows is None or move.stage not in self._old.stages:
            return False
        try:
            _, flows = state.decode(body, element.flows.state.dtype)
        except ValueError:
            return False
        self._chunks_received[move] += 1
        element.flows.hidden(self._chain)[self._incoming(move)] = True
        return flows is not None and not len(self._store(move, element, flows).keys)

    def _adopt_rest(self, move: _Move, element: Element[Any], body: bytearray) -> Counter[str]:
        assert element.flows is not None
        own, flows = state.decode(body, element.flows.state.dtype)
        assert flows
        refused = self._store(move, element, flows)
        element.flows.hidden(self._chain)[self._incoming(move)] = False
        self._chunks_received.pop(move, None)
        state.retire(element, self._chain, refused)
        if isinstance(element, CompiledElement):
            element.adopt_exported(self._chain, own)
        adopted = self._flows_received.pop(move, 0)
        return +Counter(flows_adopted=adopted, flows_refused=len(refused.keys))

    def _discard_copies(self, move: _Move) -> None:
        if self._chunks_received.pop(move, 0):
            element = _builtin_with_flows(self._new, move.stage)
            assert element
            assert element.flows is not None
            removal = FlowRemoval(element.flows, self._chain, self._incoming(move))
            while not removal.done:
                removal.take_some()
            del self._flows_received[move]
