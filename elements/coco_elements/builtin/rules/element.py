"""The base class of the elements that filter packets by rules."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

from coco_elements.builtin.compiled import CompiledElement
from coco_elements.builtin.rules import reject
from coco_elements.builtin.rules.actions import ANSWER, LOG, ChainActions, rule_rows
from coco_elements.builtin.rules.config import Rules
from coco_elements.sdk import Batch, Int32s, Packets, Record
from coco_elements.sdk.element import describe_flow
from coco_elements.sdk.steps import Scratch

C = TypeVar("C", bound=Rules[Any])


class PacketFilter(CompiledElement[C]):
    """Keeps the rules' hit counters, writes their records and sends their answers."""

    def set_up(self) -> None:
        rules = self.config.all_rules
        self.rule_names = list(dict.fromkeys(rule.name for rule in rules if rule.name))
        self._rows = rule_rows(rules, self.rule_names)
        self._has_actions = self.config.default == "reject" or any(
            rule.name or rule.log or rule.action == "reject" for rule in rules
        )
        self._actions: dict[str, ChainActions] = {}

    def actions(self, chain: str) -> ChainActions | None:
        """Returns None if the rules only allow and drop."""
        if self._has_actions and chain not in self._actions:
            self._actions[chain] = ChainActions(self._rows, self.rule_names, self.config)
        return self._actions.get(chain)

    def _follow_up(self, batch: Batch, scratch: Scratch) -> None:
        if not self._has_actions:
            return
        wanted = scratch.wanted[: len(batch)]
        if len(logged := np.flatnonzero(wanted & LOG)):
            packets, numbers = batch.packets[logged], scratch.rules[logged]
            self.log(self._records(batch.chain, packets, numbers), len(logged))
        for packet in batch.packets[wanted & ANSWER != 0]:
            frame = batch.data[packet["offset"] :][: packet["length"]].tobytes()
            if answer := reject.answer(frame, packet):
                batch.emit(answer, not batch.backward)

    def _records(self, chain: str, packets: Packets, numbers: Int32s) -> Iterator[Record]:
        for packet, number in zip(packets, numbers.tolist(), strict=True):
            rule = self.config.all_rules[number]
            yield {
                "record": "rule",
                "chain": chain,
                "element": self.name,
                **describe_flow(packet),
                "time": int(packet["time"]) / 1e9,
                "rule": number + 1,
                "name": rule.name,
                "action": rule.action,
            }
