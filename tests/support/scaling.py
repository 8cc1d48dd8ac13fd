"""A namespace that is placed by hand, and scaled in virtual time."""

from unittest import mock

from coco.api import costs
from coco.api.profile import Cost
from coco.control.decide import scaler_adapter
from coco.control.layout import ChainEntry, Layout
from coco.placement.assignment import Assignment, even_shares
from coco.placement.cost_model import CostModel
from coco.scaling.load.demand import Demand
from coco.scaling.model.allocation import Allocation
from coco.scaling.model.buckets import BucketWeights, owners_of
from coco.scaling.model.topology import Traffic
from coco.scaling.scaler import Policy, Scaler
from coco_elements.protocol.plan import EGRESS, INGRESS
from testbed.manifests import chain, element, profile, requests

NO_IO = CostModel(charges_io=False)
# The built-in figure changes with each measurement.
PORT = Cost.model_validate({"perMpps": 1.2, "perMBps": 0.0002})


class SimulatedNamespace:
    """A chain is written as `a:30@1 B:20@2`: name, percent of a core at load 1, and core.

    A capital makes an element shared. Load 1 is the declared throughput, 100 MB/s.
    """

    def __init__(self, *, budget=None, model=NO_IO, policy=Policy(), ports=None, **chains):  # noqa: B008
        entries, self.now, self.budget, self.paused = {}, 0.0, budget, set()
        for name, text in chains.items():
            items = [item.replace("@", ":").split(":") for item in text.split()]
            profiles = [profile(f"p{cost}", float(cost) / 1e4) for _, cost, _ in items]
            elements = [element(n.lower(), f"p{c}", shared=n.isupper()) for n, c, _ in items]
            resource = chain(name, *elements, throughput="100MB/s", **ports or {})
            home = {n.lower(): even_shares([f"core-{core}"]) for n, _, core in items}
            home |= {INGRESS: home[elements[0]["name"]], EGRESS: home[elements[-1]["name"]]}
            with mock.patch.dict(costs.PORTS, {"vxlan": PORT} if model.charges_io else {}):
                resolved = requests(*profiles, resource)[name].chain
            placed = Assignment(chain=resolved, home=home, shares=home)
            entries[name] = ChainEntry(wanted=placed, listen_port=0)
        cores = sorted({core for entry in entries.values() for core in entry.cores})
        pools = dict.fromkeys(cores, placed.chain.pool)
        self.layout = Layout(model=model, chains=entries, pools=pools, next_core=len(cores) + 1)
        self.scaler, self.log, self.traffic = Scaler(policy), [], {}

    def run(self, seconds=1, *, hot=None, congested=(), **loads):
        """Chains that are not named have load 1; None is no reading. Returns what was done."""
        self.traffic = {
            name: Traffic([c.load.times(loads.get(name, 1))] * len(c.steps), BucketWeights(hot))
            for name, entry in self.layout.chains.items()
            if (c := entry.wanted.chain) and loads.get(name, 1) is not None
        }
        before = len(self.log)
        for _ in range(seconds):
            self.now += 1
            scaler_input = scaler_adapter.scaler_input(self.layout, self.budget, self.paused)
            outcome = self.scaler.step(
                self.now, scaler_input, Demand(self.traffic, congested=congested)
            )
            self.layout = scaler_adapter.apply(self.layout, outcome)
            self.log += outcome.decisions
        return [decision.reason for decision in self.log[before:]]

    def predict(self, core, **loads):
        """A core predicts these loads, while the readings still show load 1."""
        self.run()
        predicted = {
            n: t._replace(steps=[s.times(loads.get(n, 1)) for s in t.steps])
            for n, t in self.traffic.items()
        }
        scaler_input = scaler_adapter.scaler_input(self.layout, self.budget, self.paused)
        demand = Demand(self.traffic, overloaded=[core], predicted=predicted)
        outcome = self.scaler.step(self.now, scaler_input, demand)
        self.layout = scaler_adapter.apply(self.layout, outcome)
        return [decision.reason for decision in outcome.decisions]

    def allocation(self):
        """Worked out afresh from the layout."""
        placed = {name: entry.wanted for name, entry in self.layout.chains.items()}
        return Allocation.at_declared_load(
            placed, self.layout.pools, self.layout.model
        ).with_traffic(self.traffic, {})

    def where(self, name, step):
        """The buckets of each core, by the core's number."""
        owners = owners_of(self.layout.chains[name].wanted.shares[step])
        return {int(core[5:]): buckets.bit_count() for core, buckets in owners.items()}

    @property
    def at_home(self):
        return not self.allocation().displaced_chains()
