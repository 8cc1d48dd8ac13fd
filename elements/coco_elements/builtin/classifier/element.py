"""Allows or drops each frame by the first rule that matches it. It keeps no state."""

from coco_elements.builtin.classifier.config import ClassifierConfig
from coco_elements.builtin.rules.table import REASONS, RuleTable
from coco_elements.sdk import Batch, Element


class Classifier(Element[ClassifierConfig]):
    """A stateless packet filter."""

    def set_up(self) -> None:
        self._table = RuleTable(self.config.all_rules, self.config.default == "drop")

    def process(self, batch: Batch) -> None:
        verdicts, any_dropped = self._table.judge(batch.packets)
        if any_dropped:
            batch.drop_by(verdicts, REASONS)
