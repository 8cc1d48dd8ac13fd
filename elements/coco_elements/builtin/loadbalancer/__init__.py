"""The `loadbalancer` element."""

from typing import TYPE_CHECKING

from coco_elements.builtin import import_on_use

if TYPE_CHECKING:
    from coco_elements.builtin.loadbalancer.element import LoadBalancer

__all__ = ["LoadBalancer"]
__getattr__ = import_on_use(__name__)
