"""The `alert` element."""

from typing import TYPE_CHECKING

from coco_elements.builtin import import_on_use

if TYPE_CHECKING:
    from coco_elements.builtin.alert.element import Alert

__all__ = ["Alert"]
__getattr__ = import_on_use(__name__)
