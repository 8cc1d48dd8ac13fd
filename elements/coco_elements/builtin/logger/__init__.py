"""The `logger` element."""

from typing import TYPE_CHECKING

from coco_elements.builtin import import_on_use

if TYPE_CHECKING:
    from coco_elements.builtin.logger.element import Logger

__all__ = ["Logger"]
__getattr__ = import_on_use(__name__)
