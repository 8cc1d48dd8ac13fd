"""The control loop's settings."""

from dataclasses import dataclass, field

from coco.api.chain import MOST_CHAINS
from coco.placement.cost_model import CostModel
from coco.scaling.scaler import Policy


@dataclass(frozen=True)
class Settings:
    model: CostModel = field(default_factory=CostModel)
    policy: Policy = field(default_factory=Policy)
    prometheus_url: str | None = None
    # How often cores are read while packets flow. A reading costs a core about a millisecond.
    poll_seconds: float = 0.25
    # Small graphs take milliseconds; this bounds how long a hard one keeps its chains waiting.
    solve_seconds: float = 10
    # Below Linux's ephemeral ports, so that no outgoing socket can have taken one.
    listen_ports: range = range(20000, 20000 + 2 * MOST_CHAINS, 2)
    # A Service goes on sending to a port's old core for about 75 ms, and for seconds where
    # kube-proxy is slow.
    relay_seconds: float = 5
