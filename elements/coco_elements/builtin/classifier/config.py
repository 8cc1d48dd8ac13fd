"""The classifier's settings."""

from coco_elements.builtin.rules.config import Rule, Rules


class ClassifierConfig(Rules[Rule]):
    pass
