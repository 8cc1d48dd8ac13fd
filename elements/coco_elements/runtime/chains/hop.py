"""The step into one stage in one direction: splits batches by flow, and runs the local part."""

import logging
import time
from typing import Any

import numpy as np

from coco_elements import factory
from coco_elements.ports.base import LARGEST_BATCH, Port
from coco_elements.protocol.plan import ElementPlan, Stage
from coco_elements.protocol.report import RAISED
from coco_elements.runtime.buffer import Buffer
from coco_elements.runtime.chains.hold_queue import Parking
from coco_elements.runtime.chains.replica_share import Part
from coco_elements.runtime.context import Host
from coco_elements.runtime.links.framing import Lane
from coco_elements.runtime.links.sender import LinkCounts, Outbox
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk import Batch, Element
from coco_elements.sdk.batch import Aftermath
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.state import FAULTS

log = logging.getLogger(__name__)
# An error is reported for this long after it last came, and is not logged again within that.
ERROR_SECONDS = 15.0


def bucket_owners(stage: Stage) -> np.ndarray[Any, np.dtype[np.intp]]:
    """For each bucket, its core's place in `stage.owners`."""
    owners = [stage.owners.index(share.core) for share in stage.shares]
    return np.repeat(owners, [share.buckets for share in stage.shares])


class Hop:
    def __init__(
        self, lane: Lane, stage: Stage, task: Task, counts: LinkCounts, parser: Parser, host: Host
    ) -> None:
        self.lane = lane
        self.task = task
        self.path: object = lane.chain, lane.backward
        self.last_run = 0
        self.next: Hop | None = None  # the last hop leads to a port, and has none
        self.back: Hop | None = None  # where this stage's output goes in the other direction
        self.worker: Element[Any] | Port[Any] | None = None
        self.held = False  # its packets wait for a handover
        self.buffer = Buffer(host.bounds)
        self.outboxes = {
            core: Outbox(lane, Buffer(host.bounds), task.tally, counts)
            for core in stage.owners
            if core != host.name
        }
        self.parking = Parking(host.bounds, task.tally)
        self._parser, self._host = parser, host
        kind = factory.load(stage.work.type) if isinstance(stage.work, ElementPlan) else ""
        self._steer = None if isinstance(kind, str) or kind.steer is Element.steer else kind.steer
        self._owners = stage.owners
        self._buckets = bucket_owners(stage)
        self.buffers = [self.buffer, *(outbox.buffer for outbox in self.outboxes.values())]
        mine = sum(share.buckets for share in stage.shares if share.core == host.name)
        self.part = Part(mine / len(self._buckets), set(self.outboxes))

    def full(self) -> bool:
        for buffer in self.buffers:  # noqa: SIM110 - a generator would double the cost
            if buffer.full:
                return True
        return False

    def push(self, batch: Batch) -> None:
        if len(self._owners) == 1:
            self._push_to(self._owners[0], batch)
            return
        if self._steer:
            batch.backward = self.lane.backward
            try:
                self._steer(batch)
            except FAULTS as error:
                self._fail(error)
                self.task.tally.drops["stage_failed"] += len(batch)
                return
        owners = self._buckets[batch.packets["bucket"] & len(self._buckets) - 1]
        for index, core in enumerate(self._owners):
            if part := batch.select(owners == index):
                self._push_to(core, part)

    def enqueue(self, batch: Batch) -> None:
        """Takes a batch that is known to be for this core."""
        self.task.offered_packets += len(batch) * batch.weight
        self.task.offered_bytes += batch.size * batch.weight
        self.buffer.push(batch)
        self._host.scheduler.waiting.add(self)

    def evacuate(self) -> list[Batch]:
        self._host.scheduler.waiting.discard(self)
        self._host.parked.discard(self)
        return self.parking.empty() + [b for buffer in self.buffers for b in buffer.empty()]

    def look_after_parked(self, now: float) -> None:
        assert isinstance(self.worker, Element)
        self.parking.expire(now)
        if self.parking.packets and self.parking.releases != self.worker.releases:
            self.buffer.put_back(self.parking.empty())
            self._host.scheduler.waiting.add(self)
        if not self.parking.packets:
            self._host.parked.discard(self)

    def runnable(self) -> bool:
        if self.held:
            return False
        if self.next:
            return not self.next.full()
        return not (isinstance(self.worker, Port) and self.worker.unsent)

    def run(self) -> "Hop | None":
        task, worker = self.task, self.worker
        if self.parking.packets:  # What has been released goes first.
            self.look_after_parked(time.monotonic())
        batch = self.buffer.pop(min(task.batch_limit, LARGEST_BATCH))
        if not self.buffer.packets:
            self._host.scheduler.waiting.discard(self)
        task.packets += len(batch)
        task.bytes += batch.size
        if worker is None:
            task.tally.drops["stage_failed"] += len(batch)
        elif self.next is None:
            assert isinstance(worker, Port)
            worker.send(batch)
        else:
            assert isinstance(worker, Element)
            if self._process(worker, batch):
                self.next.push(batch)
        return self.next

    def _process(self, element: Element[Any], batch: Batch) -> bool:
        """Says whether any packets go on."""
        tally, count = self.task.tally, len(batch)
        batch.backward = self.lane.backward
        if element.part_by:
            self.part.count += batch.size if element.part_by == "bytes" else count
            batch.part = self.part.value
        try:
            if self._steer:
                self._steer(batch)
            element.process(batch)
            if element.events:
                tally.events.update(element.events)
                element.events.clear()
        except FAULTS as error:
            self._fail(error)
            tally.drops["stage_failed"] += count
            return False
        if batch.aftermath:
            self._see_to(batch.aftermath, element)
            batch.aftermath = None
        if element.rewrites or self._steer:
            self._parser.parse(batch)
        return len(batch) > 0

    def _see_to(self, aftermath: Aftermath, element: Element[Any]) -> None:
        tally = self.task.tally
        tally.drops.update(aftermath.drops)
        if aftermath.error:
            self._fail(aftermath.error)
        for held, reason in aftermath.held:
            self.parking.add(held, reason, time.monotonic())
            self.parking.releases = element.releases
            self._host.parked.add(self)
        for frame, backward in aftermath.made:
            hop = self.next if backward == self.lane.backward else self.back
            if hop is None or hop.full():
                tally.refuse("overload", 1)
                continue
            made = self._parser.parse(Batch.of(self.lane.chain, [frame]))
            made.packets["time"] = time.time_ns()
            tally.received += 1
            hop.push(made)

    def _fail(self, error: BaseException) -> None:
        task, now = self.task, time.monotonic()
        if now - task.failed_at > ERROR_SECONDS:
            log.error("%s/%s failed", self.lane.chain, self.lane.stage, exc_info=error)
            task.error = f"{RAISED}{type(error).__name__}: {error}"
        task.failed_at = now

    def _push_to(self, core: str, batch: Batch) -> None:
        if outbox := self.outboxes.get(core):
            outbox.buffer.push(batch)
            self._host.link(core).wake(outbox)
        else:
            self.enqueue(batch)
