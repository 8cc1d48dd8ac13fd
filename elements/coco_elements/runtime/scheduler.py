"""The Automatic Scheduler (paper, section IV), which decides the stage that runs next.

Every few milliseconds it estimates each stage's arrival rate from its buffer, and divides the CPU
by the rule in `protocol.cpu_shares`. In between, the stage that has had the least CPU time relative
to its share runs first. So a share limits a stage only while another stage has packets waiting.
"""

import math
import time
from dataclasses import dataclass, field
from typing import Protocol

from coco_elements.ports.base import StageCounters
from coco_elements.protocol import cpu_shares
from coco_elements.protocol.plan import Cpu
from coco_elements.sdk import Batch

PERIOD = 0.005
# Sockets and links are polled this often, and an element's batches are sized to take this long.
SLICE = 0.0005
# Rates are smoothed over this long, because overload drops are reported with batches, which can be
# tens of milliseconds apart.
_SMOOTHING_SECONDS = 0.15
# With many stages the period grows, so that dividing takes at most this fraction of the CPU.
_MOST_COST = 0.01
_LEAST_SHARE = 0.01


@dataclass(eq=False)
class Task:
    """One stage of one chain on this engine, with its counters and its scheduling state."""

    counters: StageCounters = field(default_factory=StageCounters)
    cpu: Cpu = field(default_factory=Cpu)
    packets: int = 0
    bytes: int = 0
    frames: int = 0  # A large frame is one of these, and several packets.
    batches: int = 0
    # The paper's (B - B') / T + v is what entered the buffer. These also include what the port
    # dropped because of overload.
    offered_packets: float = 0
    offered_bytes: float = 0
    cpu_seconds: float = 0
    error: str | None = None  # what it last raised
    failed_at: float = -math.inf

    share: float = _LEAST_SHARE
    virtual_time: float = 0  # CPU time divided by share; the lowest runs next
    batch_limit: int = 32
    # The last period's counters, and smoothed rates per second.
    _offered_before: float = 0
    _packets_before: int = 0
    _cpu_before: float = 0
    _offered_rate: float = 0
    _packet_rate: float = 0
    _cpu_rate: float = 0

    def count(self, batch: Batch) -> None:
        """Counts a batch that the stage handles."""
        self.count_packets(batch, 1)
        self.batches += 1

    def count_packets(self, batch: Batch, sign: int) -> None:
        self.packets += sign * batch.wire_packets
        self.bytes += sign * batch.wire_bytes
        self.frames += sign * len(batch)

    def count_offered(self, batch: Batch) -> None:
        self.offered_packets += batch.wire_packets * batch.weight
        self.offered_bytes += batch.wire_bytes * batch.weight

    def add_unscheduled(self, packets: int, offered: float, cpu_seconds: float) -> None:
        """Adds work of the fast path. It may be long past, so it is left out of the rates."""
        self.packets, self._packets_before = self.packets + packets, self._packets_before + packets
        self.offered_packets += offered
        self._offered_before += offered
        self.cpu_seconds += cpu_seconds
        self._cpu_before += cpu_seconds

    def need(self, elapsed: float) -> float:
        """Ends a period, and returns the share of a CPU that the stage needs to keep up."""
        offered = (self.offered_packets - self._offered_before) / elapsed
        packets = (self.packets - self._packets_before) / elapsed
        cpu = (self.cpu_seconds - self._cpu_before) / elapsed
        self._offered_before, self._packets_before = self.offered_packets, self.packets
        self._cpu_before = self.cpu_seconds
        weight = elapsed / (elapsed + _SMOOTHING_SECONDS)
        self._offered_rate += weight * (offered - self._offered_rate)
        if packets:
            self._packet_rate += weight * (packets - self._packet_rate)
            self._cpu_rate += weight * (cpu - self._cpu_rate)
        if not self._cpu_rate or not self._packet_rate:
            return 0
        cost = self._cpu_rate / self._packet_rate
        self.batch_limit = max(8, int(SLICE / cost))
        return self._offered_rate * cost


class Job(Protocol):
    """A buffer or a port with packets waiting."""

    task: Task
    last_run: int  # so that the two directions of a task take turns

    @property
    def path(self) -> object:
        """A value that is equal for all jobs of one chain and direction."""

    @property
    def stage_name(self) -> tuple[str, str]:
        """The names of its chain and its stage."""

    @property
    def fill(self) -> float:
        """How full its queue is, from 0 to 1."""

    def runnable(self) -> bool:
        """Says whether the job can run, which it cannot while the next buffer is full."""

    def run(self) -> "Job | None":
        """Handles one batch. Returns the job that should run next, while the batch is cached."""


class Scheduler:
    """Runs the waiting jobs in proportion to their tasks' CPU shares."""

    def __init__(self, capacity: float = 1) -> None:
        self._capacity = capacity  # the fraction of a CPU that the core is
        self.waiting: set[Job] = set()  # jobs add and remove themselves
        self.cpu_seconds = 0.0  # its own, spent on dividing the core
        self.behind = False  # Jobs could still run when the last time slice ended.
        self._behind_seconds = 0.0
        self._active: set[Task] = set()
        self._preferred: Job | None = None
        self._period = PERIOD
        self._runs = 0
        self._clock = 0.0  # the virtual time of the task that ran last
        self._divided = time.monotonic()

    def run(self, now: float) -> bool:
        """Runs jobs for one time slice, or until none can run. Says whether any ran."""
        started = before = time.thread_time()
        while before - started < SLICE and (job := self._next()):
            self._preferred = job.run()
            after = time.thread_time()
            task = job.task
            job.last_run = self._runs = self._runs + 1
            task.cpu_seconds += after - before
            # Being idle earns no credit.
            self._clock = max(task.virtual_time, self._clock)
            task.virtual_time = self._clock + (after - before) / task.share
            self._active.add(task)
            before = after
        self.behind = before - started >= SLICE and self._next() is not None
        self._behind_seconds = self._behind_seconds + before - started if self.behind else 0
        if before == started:
            return False
        if now - self._divided >= self._period:
            self._divide(now)
            self.cpu_seconds += (spent := time.thread_time() - before)
            self._period = min(max(PERIOD, spent / _MOST_COST), _SMOOTHING_SECONDS)
        return True

    def is_contended(self, path: object) -> bool:
        """Says whether another chain or direction competes with this one for a saturated CPU.

        Until then it does not matter what runs next, so a batch may pass its stages in one go.
        """
        return self._behind_seconds > PERIOD and any(job.path != path for job in self.waiting)

    def _next(self) -> Job | None:
        if (job := self._preferred) in self.waiting and job and job.runnable():
            # The preferred job may overtake only jobs on its own path, so it takes no time from
            # others.
            for other in self.waiting:
                if (
                    other.path != job.path
                    and other.task.virtual_time < job.task.virtual_time
                    and other.runnable()
                ):
                    break
            else:
                return job
        best, least = None, (math.inf, 0)
        for job in self.waiting:
            if (place := (job.task.virtual_time, job.last_run)) < least and job.runnable():
                best, least = job, place
        return best

    def _divide(self, now: float) -> None:
        """Recomputes the CPU share of every active task."""
        tasks = list(self._active.union(job.task for job in self.waiting))
        needs = [task.need(now - self._divided) / self._capacity for task in tasks]
        divided = cpu_shares.divide(needs, [task.cpu.reserved for task in tasks])
        for task, share in zip(tasks, divided, strict=True):
            share = max(min(share, task.cpu.limit), task.cpu.reserved, _LEAST_SHARE)
            # Rescale its lead in virtual time, as if its last batch had run under the new share.
            task.virtual_time = self._clock + (task.virtual_time - self._clock) * task.share / share
            task.share = share
        self._active = {task for task, need in zip(tasks, needs, strict=True) if need > 1e-4}
        self._divided = now
