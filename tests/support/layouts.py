"""Layouts that are admitted and rolled out with no cores, for tests of the decide step."""

from coco.control.decide import rollout
from coco.control.decide.admission import admit
from coco.control.decide.rollout import RolloutInput
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.placement.assignment import cores_of
from coco.placement.cost_model import PAPER
from coco_elements.protocol.report import ChainReport, CoreReport
from testbed.manifests import chain, element, profile, requests


class AdmittedChains:
    """Its profile `p` takes a hundredth of a core for each MB/s."""

    def __init__(self, budget=None):
        self.layout, self.budget, self.model = Layout(), budget, PAPER

    def apply(self, *chains):
        found = requests(profile("p", 0.01), *chains)
        self.layout, refused = admit(self.layout, found, self.budget, Settings(self.model))
        return {name: problem.reason for name, problem in refused.items()}

    def cores(self, name):
        return cores_of(self.layout.chains[name].wanted.shares)


def sized(name, *, percent, length=1, **more):
    elements = (element(f"e{i}", "p") for i in range(length))
    return chain(name, *elements, throughput=f"{percent}MB/s", **more)


def reservations_of(layout):
    return {name: entry.wanted.home for name, entry in layout.chains.items()}


def all_done(layout):
    """Every core answers, and has done what it was told."""
    chains = {n: ChainReport(epoch=e.live.route.epoch) for n, e in layout.chains.items() if e.live}
    basics = {"incarnation": "", "uptime": 0, "cpus": (), "cpu_seconds": 0, "chains": chains}
    reports = {core: CoreReport(core=core, **basics) for core in layout.pools}
    return RolloutInput(reports, relayed=set(chains))


def advanced(layout):
    return rollout.advance(layout, all_done(layout))


def spread(count, percent):
    """A core for each chain, which then turns light."""
    namespace, names = AdmittedChains(budget=count), [f"c{n}" for n in range(count)]
    namespace.apply(*(sized(name, percent=90) for name in names))
    chains = [sized(name, percent=90) for name in names]
    for number, name in enumerate(names):
        chains[number] = sized(name, percent=percent)
        entry = namespace.layout.chains[name]
        lighter = requests(profile("p", 0.01), chains[number])[name].chain
        wanted = entry.wanted.model_copy(update={"chain": lighter})
        namespace.layout.chains[name] = entry.model_copy(update={"wanted": wanted})
    namespace.layout = advanced(namespace.layout)
    return namespace, chains
