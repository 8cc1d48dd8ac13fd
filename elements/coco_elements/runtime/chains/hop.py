"""A hop is the way into one stage in one direction.

It splits each batch among the stage's replicas by bucket, and runs the replica on this engine.
While nothing waits in it, the fast path takes batches through its stage without it.
"""

import logging
import time
from typing import Any

import numpy as np

from coco_elements import factory
from coco_elements.builtin.compiled import CompiledElement
from coco_elements.builtin.rules.element import PacketFilter
from coco_elements.ports.base import LARGEST_BATCH, Port
from coco_elements.ports.sockets.offload import finish_large_frames
from coco_elements.protocol.plan import ElementPlan, Stage
from coco_elements.protocol.report import RAISED
from coco_elements.registry import BUILTIN
from coco_elements.runtime.buffer import Buffer
from coco_elements.runtime.chains.hold_queue import HoldQueue
from coco_elements.runtime.chains.replica_share import ReplicaShare
from coco_elements.runtime.context import EngineContext
from coco_elements.runtime.fast_path.stage import CLOSED, FULL, OPEN, FastStage
from coco_elements.runtime.links.framing import Lane
from coco_elements.runtime.links.sender import LinkCounts, Outbox
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk import Batch, Element
from coco_elements.sdk.batch import SideEffects
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.state import FAULTS

log = logging.getLogger(__name__)
# An error stays in the report for this long after it last occurred. Repeats within that time are
# not logged.
ERROR_SECONDS = 15.0


def bucket_owners(stage: Stage) -> np.ndarray[Any, np.dtype[np.intp]]:
    """Returns, for each bucket, the index of its core in `stage.owners`."""
    owners = [stage.owners.index(share.core) for share in stage.shares]
    return np.repeat(owners, [share.buckets for share in stage.shares])


class Hop:
    """A buffer for the local replica, and an outbox for each remote one. It is a scheduler job."""

    def __init__(
        self,
        lane: Lane,
        stage: Stage,
        task: Task,
        counts: LinkCounts,
        parser: Parser,
        context: EngineContext,
    ) -> None:
        self.lane = lane
        self.task = task
        self.path: object = lane.chain, lane.backward
        self.last_run = 0
        self.next: Hop | None = None  # the last hop leads to a port, and has none
        self.back: Hop | None = None  # where this stage's output goes in the other direction
        self.processor: Element[Any] | Port[Any] | None = None
        # If another engine has the whole stage, the fast path ends here, in the lane's channel.
        # That is no work of the stage, so it is counted in a task that no report shows.
        self._is_remote = len(stage.owners) == 1 and context.name not in stage.owners
        self.stage = FastStage(Task() if self._is_remote else task, context.fast_path.progress)
        self._paused = False
        self.buffer = Buffer(context.limits, self._update_state)
        self.outboxes = {
            core: Outbox(
                lane,
                Buffer(context.limits, self._update_state),
                task.counters,
                counts,
                self._follow_channel,
            )
            for core in stage.owners
            if core != context.name
        }
        self.hold_queue = HoldQueue(context.limits, task)
        self._parser, self._context = parser, context
        kind = factory.load(stage.work.type) if isinstance(stage.work, ElementPlan) else ""
        self._steer = None if isinstance(kind, str) or kind.steer is Element.steer else kind.steer
        # A plug-in may be a subclass of a built-in element, whose step would skip the plug-in.
        self._is_plugin = isinstance(stage.work, ElementPlan) and stage.work.type not in BUILTIN
        self._owners = stage.owners
        self._buckets = bucket_owners(stage)
        self.buffers = [self.buffer, *(outbox.buffer for outbox in self.outboxes.values())]
        mine = sum(share.buckets for share in stage.shares if share.core == context.name)
        self.replica_share = ReplicaShare(mine / len(self._buckets), set(self.outboxes))

    @property
    def stage_name(self) -> tuple[str, str]:
        return self.lane.chain, self.lane.stage

    @property
    def fill(self) -> float:
        return self.buffer.fill

    def set_next(self, following: "Hop") -> None:
        self.next = following
        if not self._is_remote:
            self.stage.set_following(following.stage)

    def attach(self, processor: Element[Any] | Port[Any] | None) -> None:
        """Sets the element or port, and gives the fast path its step if all packets go to it."""
        self.processor, step, rehash = processor, None, None
        if self.outboxes:
            return
        if not self._is_plugin:
            if isinstance(processor, CompiledElement):
                step = processor.step(self.lane.chain, self.lane.backward)
                rehash = self._parser.rehash_step if processor.rewrites else None
            elif isinstance(processor, Port) and not processor.sends_in_python:
                step = processor.send_step
        self.stage.set_step(step, rehash)
        self._update_state()

    def pause(self, paused: bool) -> None:
        """Its packets wait while it is paused, which is until a handover has brought the state."""
        self._paused = paused
        self._update_state()

    @property
    def is_open(self) -> bool:
        """Whether the fast path takes batches through its stage."""
        return bool(self.stage.state[0] == OPEN)

    @property
    def is_open_to_the_end(self) -> bool:
        last = self._is_remote or self.next is None
        return self.is_open and (last or (self.next is not None and self.next.is_open_to_the_end))

    def forward(self, batch: Batch, sender: Task) -> None:
        """Does what `push` does, or takes the batch along the fast path in the sender's turn."""
        if self.is_open and not self._context.scheduler.is_contended(self.path):
            batch.backward = self.lane.backward
            # The scheduler will charge the sender for its whole turn.
            sender.cpu_seconds -= self._context.fast_path.carry(self, batch)
        else:
            self.push(batch)

    def take_over(self, stages: int, batch: Batch) -> None:
        """Takes what the fast path has left of a batch, so many stages after this one."""
        hop = self._after(stages)
        port = None if hop.outboxes else hop.processor
        if isinstance(port, Port) and hop.is_open and not port.unsent:
            # Its first frame may have been sent in part, so nothing may come between.
            hop.task.count_offered(batch)
            hop.task.count(batch)
            port.send(batch)
        else:
            hop.push(batch)

    def count_failure(self, stages: int, packets: int, error: Exception) -> None:
        hop = self._after(stages)
        hop._fail(error)
        hop.task.counters.drops["stage_failed"] += packets
        if hop.next is None:  # A port's stage counts as sent what its step has not dropped.
            hop.task.counters.sent -= packets

    def full(self) -> bool:
        for buffer in self.buffers:  # noqa: SIM110 - a generator would double the cost
            if buffer.full:
                return True
        return False

    def push(self, batch: Batch) -> None:
        """Sends each packet to the replica that owns its bucket."""
        if len(self._owners) == 1:
            self._push_to(self._owners[0], batch)
            return
        if self._steer:
            batch.backward = self.lane.backward
            try:
                self._steer(batch)
            except FAULTS as error:
                self._fail(error)
                self.task.counters.drops["stage_failed"] += batch.wire_packets
                return
        owners = self._buckets[batch.packets["bucket"] & len(self._buckets) - 1]
        for index, core in enumerate(self._owners):
            if part := batch.select(owners == index):
                self._push_to(core, part)

    def enqueue(self, batch: Batch) -> None:
        """Takes a batch that is known to be for this core."""
        self.task.count_offered(batch)
        self.buffer.push(batch)
        self._context.scheduler.waiting.add(self)

    def collect(self) -> None:
        """Moves what compiled code has counted to the stage's task."""
        self.stage.collect()
        element, counters = self.processor, self.task.counters
        if isinstance(element, PacketFilter) and (actions := element.actions(self.lane.chain)):
            counters.rule_hits.update(actions.take_hits())
            counters.events.update(actions.take_events())

    def take_all(self) -> list[Batch]:
        """Removes and returns every batch that waits here."""
        self._context.scheduler.waiting.discard(self)
        self._context.holding_hops.discard(self)
        self.collect()
        for core, outbox in self.outboxes.items():
            if link := self._context.links.get(core):
                link.retire(outbox)
        return self.hold_queue.take_all() + [
            b for buffer in self.buffers for b in buffer.take_all()
        ]

    def check_hold_queue(self, now: float) -> None:
        """Drops held packets that have waited too long, and requeues those that were released."""
        assert isinstance(self.processor, Element)
        self.hold_queue.expire(now)
        if self.hold_queue.packets and self.hold_queue.releases != self.processor.releases:
            self.buffer.put_back(self.hold_queue.take_all())
            self._context.scheduler.waiting.add(self)
        if not self.hold_queue.packets:
            self._context.holding_hops.discard(self)
            self._update_state()

    def runnable(self) -> bool:
        if self._paused:
            return False
        if self.next:
            return not self.next.full()
        return not (isinstance(self.processor, Port) and self.processor.unsent)

    def run(self) -> "Hop | None":
        """Passes one batch to the element or port, and returns the next hop."""
        task, processor = self.task, self.processor
        if self.hold_queue.packets:  # Released packets go before newer ones.
            self.check_hold_queue(time.monotonic())
        batch = self.buffer.pop(min(task.batch_limit, LARGEST_BATCH))
        if not self.buffer.packets:
            self._context.scheduler.waiting.discard(self)
        task.count(batch)
        if processor is None:
            task.counters.drops["stage_failed"] += batch.wire_packets
        elif self.next is None:
            assert isinstance(processor, Port)
            processor.send(batch)
        else:
            assert isinstance(processor, Element)
            if self._process(processor, batch):
                self.next.forward(batch, task)
        return self.next

    def _process(self, element: Element[Any], batch: Batch) -> bool:
        """Runs the element on a batch, and says whether any packets go on."""
        counters, count = self.task.counters, batch.wire_packets
        batch.backward = self.lane.backward
        if element.part_by:
            self.replica_share.count += batch.wire_bytes if element.part_by == "bytes" else count
            batch.part = self.replica_share.value
        if self._is_plugin and batch.has_large_frames and not element.large_frames:
            finish_large_frames(batch.data, batch.packets)
        try:
            if self._steer:
                self._steer(batch)
            element.process(batch)
            if element.events:
                counters.events.update(element.events)
                element.events.clear()
        except FAULTS as error:
            self._fail(error)
            counters.drops["stage_failed"] += count
            return False
        if batch.side_effects:
            self._apply_side_effects(batch.side_effects, element)
            batch.side_effects = None
        if element.rewrites or self._steer:
            self._parser.parse(batch)
        return len(batch) > 0

    def _apply_side_effects(self, side_effects: SideEffects, element: Element[Any]) -> None:
        """Counts the element's drops, queues what it held, and sends the frames that it made."""
        counters = self.task.counters
        counters.drops.update(side_effects.drops)
        if side_effects.error:
            self._fail(side_effects.error)
        for held, reason in side_effects.held:
            self.hold_queue.add(held, reason, time.monotonic())
            self.hold_queue.releases = element.releases
            self._context.holding_hops.add(self)
            self._update_state()
        for frame, backward in side_effects.made:
            hop = self.next if backward == self.lane.backward else self.back
            if hop is None or hop.full():
                counters.drop_on_arrival("overload", 1)
                continue
            made = Batch.of(self.lane.chain, [frame])
            made.backward = backward
            self._parser.parse(made)
            made.packets["time"] = time.time_ns()
            counters.received += 1
            hop.push(made)

    def _after(self, stages: int) -> "Hop":
        hop = self
        for _ in range(stages):
            assert hop.next
            hop = hop.next
        return hop

    def _follow_channel(self) -> None:
        if self._is_remote:
            channel = self.outboxes[self._owners[0]].channel
            self.stage.set_step(channel.step if channel else None)
            self._update_state()

    def _update_state(self) -> None:
        waiting = self._paused or self.buffers[-1].packets or self.hold_queue.packets
        is_open = self.stage.has_step and not waiting
        self.stage.state[0] = OPEN if is_open else FULL if self.full() else CLOSED

    def _fail(self, error: BaseException) -> None:
        """Records an element's exception for the report, and logs it unless one was just logged."""
        task, now = self.task, time.monotonic()
        if now - task.failed_at > ERROR_SECONDS:
            log.error("%s/%s failed", self.lane.chain, self.lane.stage, exc_info=error)
            task.error = f"{RAISED}{type(error).__name__}: {error}"
        task.failed_at = now

    def _push_to(self, core: str, batch: Batch) -> None:
        if outbox := self.outboxes.get(core):
            outbox.buffer.push(batch)
            self._context.link(core).mark_pending(outbox)
        else:
            self.enqueue(batch)
