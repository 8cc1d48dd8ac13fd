"""The base class of elements whose work is one step, which the fast path runs without Python."""

from abc import abstractmethod

from coco_elements.sdk import Batch, Element, Int64s
from coco_elements.sdk.arp import UNRESOLVED, ArpEndpoint
from coco_elements.sdk.element import C, Log
from coco_elements.sdk.steps import Scratch, Step


class CompiledElement(Element[C]):
    """`process` runs the same step as the fast path, and does what the step has left to Python."""

    _arp: ArpEndpoint | None = None  # set by an element that resolves next hops

    def __init__(self, name: str, config: C, log: Log) -> None:
        self._steps: dict[tuple[str, bool], Step] = {}
        super().__init__(name, config, log)

    @abstractmethod
    def _make_step(self, chain: str, backward: bool) -> Step: ...

    def step(self, chain: str, backward: bool) -> Step:
        """Returns the step for one chain and direction."""
        if (chain, backward) not in self._steps:
            self._steps[chain, backward] = self._make_step(chain, backward)
        return self._steps[chain, backward]

    def process(self, batch: Batch) -> None:
        if not (count := len(batch)):
            return
        step = self.step(batch.chain, batch.backward)
        dropped, scratch = step.run(batch)
        about, verdicts = scratch.batch[0], scratch.verdicts[:count]
        if about["events"]:
            self.events[step.event] += int(about["events"])
        self._follow_up(batch, scratch)
        if dropped:
            batch.drop_by(verdicts, step.reasons)
        if about["unresolved"]:
            batch.hold(scratch.macs[:count][verdicts == 0] == UNRESOLVED, "unresolved")

    def _follow_up(self, batch: Batch, scratch: Scratch) -> None:
        """Does what the step has asked for, while the batch still has the packets that it drops."""
        if self._arp:
            self._arp.send_probes(batch, scratch)

    def adopt(self, chain: str, exported: bytes) -> None:
        if self.flows is not None:
            self.adopt_rows(chain, self.flows.rows(chain))
        self.adopt_exported(chain, exported)

    def adopt_rows(self, chain: str, rows: Int64s) -> None:
        """Does what `adopt` must do for each flow. Flows that are copied ahead come in parts."""

    def adopt_exported(self, chain: str, exported: bytes) -> None:
        """Does the rest of `adopt`."""
        if self._arp:
            self._arp.adopt(chain, exported)

    def export(self, chain: str, fraction: float) -> bytes:
        return self._arp.export(chain) if self._arp else b""
