"""What all the chains of an engine share: its name, links, scheduler and element instances."""

from typing import Protocol

from coco_elements.factory import Built
from coco_elements.protocol.plan import ElementPlan, Peer
from coco_elements.runtime.buffer import BufferLimits
from coco_elements.runtime.fast_path.loop import FastPath
from coco_elements.runtime.links.sender import Link
from coco_elements.runtime.poller import Poller
from coco_elements.runtime.scheduler import Scheduler


class HoldingHop(Protocol):
    """A hop whose element has held packets back."""

    def check_hold_queue(self, now: float) -> None: ...


class EngineContext:
    """The parts of an engine that its chains use. It does not refer to the chains."""

    def __init__(self, name: str, address: str, token: str, capacity: float, poll: bool) -> None:
        self.name = name
        self.address = address  # where ports listen
        self.poller = Poller()
        self.scheduler = Scheduler(capacity)
        self.fast_path = FastPath(self.poller, poll)
        self.limits = BufferLimits()
        self.elements: dict[ElementPlan, Built] = {}
        self.links: dict[str, Link] = {}
        self.holding_hops: set[HoldingHop] = set()  # hops add and remove themselves
        self.receiving = True  # false once the core is draining
        self._token = token

    def link(self, peer: str) -> Link:
        """Returns the link to a peer, and creates it if needed."""
        if peer not in self.links:
            self.links[peer] = Link(self.name, peer, self._token, self.poller)
        return self.links[peer]

    def update_links(self, wanted: set[str], addresses: dict[str, Peer]) -> None:
        """Closes the links that are not wanted, and gives the others their peers' addresses."""
        for peer in self.links.keys() - wanted:
            self.links.pop(peer).close()
        for peer in wanted:
            self.link(peer).set_address(addresses.get(peer))
