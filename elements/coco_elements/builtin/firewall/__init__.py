"""The `firewall` element."""

from typing import TYPE_CHECKING

from coco_elements.builtin import import_on_use

if TYPE_CHECKING:
    from coco_elements.builtin.firewall.element import Firewall

__all__ = ["Firewall"]
__getattr__ = import_on_use(__name__)
