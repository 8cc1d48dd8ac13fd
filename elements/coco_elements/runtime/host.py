"""What the chains on a core have in common: its name, links, scheduler and element instances."""

import pkgutil
from typing import Any

from coco_elements.catalog import BUILTIN
from coco_elements.plan import ElementPlan, Peer
from coco_elements.runtime.buffer import Bounds
from coco_elements.runtime.link import Link
from coco_elements.runtime.poller import Poller
from coco_elements.runtime.scheduler import Scheduler
from coco_elements.sdk import Element
from coco_elements.sdk.element import Log

# An instance, or why there is none.
Built = Element[Any] | str


def build(plan: ElementPlan, config: str, log: Log) -> Built:
    if plan.type not in BUILTIN:
        return f"this image has no element type {plan.type}"
    kind = BUILTIN[plan.type]
    try:
        settings = kind.config.model_validate_json(config)
        element: Element[Any] = pkgutil.resolve_name(kind.implementation)(plan.name, settings, log)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return element


class Host:
    def __init__(self, name: str, address: str, token: str, capacity: float) -> None:
        self.name = name
        self.address = address  # that ports listen on
        self.poller = Poller()
        self.scheduler = Scheduler(capacity)
        self.bounds = Bounds()
        self.elements: dict[ElementPlan, Built] = {}
        self.links: dict[str, Link] = {}
        self.receiving = True  # false once the core is draining
        self._token = token

    def link(self, peer: str) -> Link:
        if peer not in self.links:
            self.links[peer] = Link(self.name, peer, self._token, self.poller)
        return self.links[peer]

    def aim_links(self, wanted: set[str], addresses: dict[str, Peer]) -> None:
        for peer in self.links.keys() - wanted:
            self.links.pop(peer).close()
        for peer in wanted:
            self.link(peer).aim(addresses.get(peer))
