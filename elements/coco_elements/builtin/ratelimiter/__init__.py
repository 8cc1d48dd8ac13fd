"""The `ratelimiter` element."""

from typing import TYPE_CHECKING

from coco_elements.builtin import import_on_use

if TYPE_CHECKING:
    from coco_elements.builtin.ratelimiter.element import RateLimiter

__all__ = ["RateLimiter"]
__getattr__ = import_on_use(__name__)
