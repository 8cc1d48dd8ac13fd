"""What all the chains of an engine share: its name, links, scheduler and element instances."""

from typing import NamedTuple, Protocol

from coco_elements.factory import Built
from coco_elements.protocol.plan import ElementPlan, Peer
from coco_elements.runtime.buffer import BufferLimits
from coco_elements.runtime.fast_path.loop import FastPath
from coco_elements.runtime.links.sender import Link, Outbox
from coco_elements.runtime.poller import Poller
from coco_elements.runtime.scheduler import Scheduler


class HoldingHop(Protocol):
    """A hop whose element has held packets back."""

    def check_hold_queue(self, now: float) -> None: ...


class EngineOptions(NamedTuple):
    capacity: float = 1  # the fraction of its CPU that the engine may use
    poll: bool = False  # It has a CPU of its own, and polls while traffic flows.
    shares_memory: bool = True  # with the engines of its pod or machine, in place of TCP


class EngineContext:
    """The parts of an engine that its chains use. It does not refer to the chains."""

    def __init__(self, name: str, address: str, token: str, options: EngineOptions) -> None:
        self.name = name
        self.address = address  # where ports listen
        self.poller = Poller()
        self.scheduler = Scheduler(options.capacity)
        self.fast_path = FastPath(self.poller, options.poll)
        self.shares_memory = options.shares_memory
        self.channels: set[Outbox] = set()  # those that have a channel, or ask for one
        self.limits = BufferLimits()
        self.elements: dict[ElementPlan, Built] = {}
        self.links: dict[str, Link] = {}
        self.holding_hops: set[HoldingHop] = set()  # hops add and remove themselves
        self.receiving = True  # false once the core is draining
        self._token = token

    def link(self, peer: str) -> Link:
        """Returns the link to a peer, and creates it if needed."""
        if peer not in self.links:
            self.links[peer] = Link(
                (self.name, peer), self._token, self.poller, self.channels, self.shares_memory
            )
        return self.links[peer]

    def update_links(self, wanted: set[str], addresses: dict[str, Peer]) -> None:
        """Closes the links that are not wanted, and gives the others their peers' addresses."""
        for peer in self.links.keys() - wanted:
            self.links.pop(peer).close()
        for peer in wanted:
            self.link(peer).set_address(addresses.get(peer))
