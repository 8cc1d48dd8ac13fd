"""The `classifier` element."""

from typing import TYPE_CHECKING

from coco_elements.builtin import import_on_use

if TYPE_CHECKING:
    from coco_elements.builtin.classifier.element import Classifier

__all__ = ["Classifier"]
__getattr__ = import_on_use(__name__)
