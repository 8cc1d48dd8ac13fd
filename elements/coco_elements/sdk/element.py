"""The base class of elements."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Generic, Literal, TypeVar, get_args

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
    # Set it when `process` changes addresses or ports, so that headers are read again after it.
    rewrites: ClassVar[bool] = False
    # Set it to have `batch.part` kept up to date, by this measure, while there are replicas.
    part_by: Literal["packets", "bytes"] | None = None

    def __init__(self, name: str, config: C, log: Log) -> None:
        self.name = name
        self.config = config
        self.log = log
        # What `process` adds here is exported, under the batch's chain, as a metric.
        self.events: Counter[str] = Counter()
        self.releases = 0
        self.set_up()

    @classmethod
    def config_type(cls) -> type[Config]:
        """The class in its base's brackets. Without one it takes no settings."""
        bases = (base for kind in cls.__mro__ for base in vars(kind).get("__orig_bases__", ()))
        given = (argument for base in bases for argument in get_args(base))
        return next((c for c in given if isinstance(c, type) and issubclass(c, Config)), Config)

    @staticmethod
    def steer(batch: Batch) -> None:
        """Sets each packet's `bucket`, where the usual one would not bring a flow's two directions
        to one replica. It also runs on the sending core, which has no instance.
        """

    def set_up(self) -> None:
        """Builds tables from `self.config`. It may take long: packets flow meanwhile."""

    @abstractmethod
    def process(self, batch: Batch) -> None:
        """Looks at, changes or drops packets. Those left in the batch go on."""

    def release(self) -> None:
        """Has the packets that `Batch.hold` set aside offered again."""
        self.releases += 1

    def retire(self, chain: str, flows: Flows) -> None:
        """Is told of flows that end here: they fell idle, or the chain or the core is stopping."""

    def export(self, chain: str, fraction: float) -> bytes:
        """State besides `flows`, for a replica that takes this fraction of the buckets here."""
        return b""

    def adopt(self, chain: str, exported: bytes) -> None:
        """Takes what `export` gave elsewhere. The flows that came with it are in the table."""
