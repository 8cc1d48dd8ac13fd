"""The `analyzer` element."""

from typing import TYPE_CHECKING

from coco_elements.builtin import import_on_use

if TYPE_CHECKING:
    from coco_elements.builtin.analyzer.element import Analyzer

__all__ = ["Analyzer"]
__getattr__ = import_on_use(__name__)
