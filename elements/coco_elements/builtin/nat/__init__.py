"""The `nat` element."""

from typing import TYPE_CHECKING

from coco_elements.builtin import import_on_use

if TYPE_CHECKING:
    from coco_elements.builtin.nat.element import Nat

__all__ = ["Nat"]
__getattr__ = import_on_use(__name__)
