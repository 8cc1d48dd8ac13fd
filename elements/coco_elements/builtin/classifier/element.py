"""Allows or drops each frame by the first rule that matches it. It keeps no state."""

from typing import NamedTuple

from coco_elements.builtin.classifier.config import ClassifierConfig
from coco_elements.builtin.rules.element import PacketFilter
from coco_elements.builtin.rules.table import REASONS, RuleTable
from coco_elements.sdk import Bytes, Packets, kernel
from coco_elements.sdk.steps import Step, StepAddress, call, unpack


class _Steps(NamedTuple):
    judge: StepAddress
    defer: StepAddress
    count_hits: StepAddress


@kernel
def _judge_and_act(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    steps = unpack(state, _Steps)
    dropped = call(steps.judge, data, packets, scratch)
    if call(steps.defer, data, packets, scratch):
        return 0
    call(steps.count_hits, data, packets, scratch)
    return dropped


class Classifier(PacketFilter[ClassifierConfig]):
    """A stateless packet filter."""

    def set_up(self) -> None:
        super().set_up()
        rules, default = self.config.all_rules, self.config.default
        self._table = RuleTable(rules, default != "allow", reject_by_default=default == "reject")

    def _make_step(self, chain: str, backward: bool) -> Step:
        if not (actions := self.actions(chain)):
            return self._table.step()
        steps = _Steps(self._table.step(), actions.defer_step, actions.count_step)
        return Step(_judge_and_act, steps, REASONS)
