"""Allows or drops each frame by the first rule that matches it. It keeps no state."""

from coco_elements.builtin.classifier.config import ClassifierConfig
from coco_elements.builtin.compiled import CompiledElement
from coco_elements.builtin.rules.table import RuleTable
from coco_elements.sdk.steps import Step


class Classifier(CompiledElement[ClassifierConfig]):
    """A stateless packet filter."""

    def set_up(self) -> None:
        self._table = RuleTable(self.config.all_rules, self.config.default == "drop")

    def _make_step(self, chain: str, backward: bool) -> Step:
        return self._table.step()
