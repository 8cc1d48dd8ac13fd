"""The base class of elements."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from coco_elements.configs.base import Config
from coco_elements.sdk.batch import Batch
from coco_elements.sdk.flows import Flows, FlowTable
from coco_elements.sdk.headers import address

C = TypeVar("C", bound=Config)
Record = dict[str, object]
# Takes records and their number. They are drawn later, on another thread.
Log = Callable[[Iterable[Record], int], None]


def describe_flow(flow: Any) -> Record:
    """The fields that name a packet's or a key's flow in a log record."""
    return {
        "src": address(flow, "src"),
        "dst": address(flow, "dst"),
        "protocol": int(flow["protocol"]),
        "srcPort": int(flow["src_port"]),
        "dstPort": int(flow["dst_port"]),
    }


class Element(ABC, Generic[C]):
    """A network function. The engine owns its buffer, its counters and its share of the core.

    State that is kept in `flows` expires, and follows its flows to other cores, by itself.
    """

    flows: FlowTable | None = None

    def __init__(self, name: str, config: C, log: Log) -> None:
        self.name = name
        self.config = config
        self.log = log
        # What `process` adds here is exported, under the batch's chain, as a metric.
        self.events: Counter[str] = Counter()
        self.set_up()

    def set_up(self) -> None:
        """Builds tables from `self.config`. It may take long: packets flow meanwhile."""

    @abstractmethod
    def process(self, batch: Batch) -> None:
        """Looks at, changes or drops packets. Those left in the batch go on."""

    def retire(self, chain: str, flows: Flows) -> None:
        """Is told of flows that end here: they fell idle, or the chain or the core is stopping."""
