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
# Writes log records. It takes an iterable of records and their number. The iterable is consumed
# later, on another thread, so it must not read data that may change.
Log = Callable[[Iterable[Record], int], None]


def describe_flow(flow: Any) -> Record:
    """Returns the log fields that identify a flow, from a packet's record or a flow's key."""
    return {
        "src": address(flow, "src"),
        "dst": address(flow, "dst"),
        "protocol": int(flow["protocol"]),
        "srcPort": int(flow["src_port"]),
        "dstPort": int(flow["dst_port"]),
    }


class Element(ABC, Generic[C]):
    """A network function that processes batches of packets.

    A subclass names its config class in brackets, as in `Element[MyConfig]`, builds its tables in
    `set_up` and implements `process`. The engine takes care of queues, counters and CPU shares.
    Chains may share an instance, so keep other state apart by `batch.chain`.

    State that is kept in the table `flows` needs no further code: it expires when a flow is idle,
    and moves with the flow in a handover.
    """

    flows: FlowTable | None = None
    # Set this if `process` changes addresses or ports. The headers are then parsed again after it.
    rewrites: ClassVar[bool] = False
    # Set this if `process` does not need the TCP checksum of large frames, which is costly to
    # compute. It is then not valid in packets whose `extra_segments` is above 0.
    large_frames: ClassVar[bool] = False
    # Set this if replicas must divide a budget, such as a rate limit. `batch.part` is then this
    # replica's fraction of the traffic, measured in packets or in bytes.
    part_by: Literal["packets", "bytes"] | None = None

    def __init__(self, name: str, config: C, log: Log) -> None:
        self.name = name
        self.config = config
        self.log = log
        # Counts that `process` adds here are exported as metrics of the batch's chain.
        self.events: Counter[str] = Counter()
        self.releases = 0
        self.set_up()

    @classmethod
    def config_type(cls) -> type[Config]:
        """Returns the config class named in the base class's brackets, or `Config` if none is."""
        bases = (base for kind in cls.__mro__ for base in vars(kind).get("__orig_bases__", ()))
        given = (argument for base in bases for argument in get_args(base))
        return next((c for c in given if isinstance(c, type) and issubclass(c, Config)), Config)

    @staticmethod
    def steer(batch: Batch) -> None:
        """Sets each packet's `bucket`, which decides the replica that gets the packet.

        Override it if the default bucket would send the two directions of a flow to different
        replicas, as happens when the element rewrites addresses. It is static because it also runs
        on the sending core, which has no instance of the element.
        """

    def set_up(self) -> None:
        """Builds tables from `self.config`. It runs on another thread, so it may take its time."""

    @abstractmethod
    def process(self, batch: Batch) -> None:
        """Inspects, changes or drops packets. Those left in the batch go to the next stage."""

    def release(self) -> None:
        """Asks the engine to pass the packets held by `Batch.hold` to `process` again."""
        self.releases += 1

    def retire(self, chain: str, flows: Flows) -> None:
        """Is called with flows that have ended: they were idle, or the chain or core stops."""

    def export(self, chain: str, fraction: float) -> bytes:
        """Returns the state outside `flows` that another replica needs in a handover.

        That replica takes over `fraction` of the buckets that this one has for the chain.
        """
        return b""

    def adopt(self, chain: str, exported: bytes) -> None:
        """Takes in what `export` returned on another replica. Its flows are in `flows` by now."""
