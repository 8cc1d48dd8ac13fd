"""The step into one stage in one direction: splits batches by flow, and runs the local part."""

import logging
from typing import Any

import numpy as np

from coco_elements.plan import Stage
from coco_elements.ports.base import BATCH, Port
from coco_elements.runtime.buffer import Buffer
from coco_elements.runtime.host import Host
from coco_elements.runtime.link import LinkCounts, Outbox
from coco_elements.runtime.messages import Lane
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk import Batch, Element

log = logging.getLogger(__name__)


def bucket_owners(stage: Stage) -> np.ndarray[Any, np.dtype[np.intp]]:
    """For each bucket, its core's place in `stage.owners`."""
    owners = [stage.owners.index(share.core) for share in stage.shares]
    return np.repeat(owners, [share.buckets for share in stage.shares])


class Hop:
    def __init__(
        self, lane: Lane, stage: Stage, task: Task, counts: LinkCounts, host: Host
    ) -> None:
        self.lane = lane
        self.task = task
        self.last_run = 0
        self.next: Hop | None = None  # the last hop leads to a port, and has none
        self.worker: Element[Any] | Port[Any] | None = None
        self.held = False  # its packets wait for a handover
        self.buffer = Buffer(host.bounds)
        self.outboxes = {
            core: Outbox(lane, Buffer(host.bounds), task.tally, counts)
            for core in stage.owners
            if core != host.name
        }
        self._host = host
        self._owners = stage.owners
        self._buckets = bucket_owners(stage)
        self.buffers = [self.buffer, *(outbox.buffer for outbox in self.outboxes.values())]

    def full(self) -> bool:
        for buffer in self.buffers:  # noqa: SIM110 - a generator would double the cost
            if buffer.full:
                return True
        return False

    def push(self, batch: Batch) -> None:
        if len(self._owners) == 1:
            self._push_to(self._owners[0], batch)
            return
        owners = self._buckets[batch.packets["bucket"]]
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
        return [batch for buffer in self.buffers for batch in buffer.empty()]

    def runnable(self) -> bool:
        if self.held:
            return False
        if self.next:
            return not self.next.full()
        return not (isinstance(self.worker, Port) and self.worker.unsent)

    def run(self) -> None:
        task, worker = self.task, self.worker
        batch = self.buffer.pop(min(task.batch_limit, 4 * BATCH))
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

    def _process(self, element: Element[Any], batch: Batch) -> bool:
        """Says whether any packets go on."""
        tally, count = self.task.tally, len(batch)
        try:
            element.process(batch)
        except Exception as error:
            if self.task.error is None:
                log.exception("%s failed", element.name)
            self.task.error = f"{type(error).__name__}: {error}"
            tally.drops["stage_failed"] += count
            return False
        self.task.error = None
        while batch.dropped:
            reason, dropped = batch.dropped.pop()
            tally.drops[reason] += dropped
        if element.events:
            tally.events.update(element.events)
            element.events.clear()
        return len(batch) > 0

    def _push_to(self, core: str, batch: Batch) -> None:
        if outbox := self.outboxes.get(core):
            outbox.buffer.push(batch)
            self._host.link(core).wake(outbox)
        else:
            self.enqueue(batch)
