"""Notices elements whose observed cost departs from their profile, to tell the user."""

from collections.abc import Mapping

from coco.api.status import Problem
from coco.manifests.resolve import Chain
from coco.scaling.load.learnt_costs import uses
from coco.scaling.load.readings import Reading

# One of the two must be so many times the other, and this much of a core besides: to begin with,
# and to go on. The margin hides what small batches cost a core that has time to spare.
_BEGINS, _LASTS = (1.5, 0.1), (1.25, 0.05)
_SECONDS = 10


class ProfileDrift:
    def __init__(self) -> None:
        self.problems: dict[str, Problem] = {}  # by chain
        # By core and title. The first wording stays, so that no reading rewrites the status.
        self._found: dict[tuple[str, str], tuple[float, Problem, tuple[str, ...]]] = {}

    def step(
        self, now: float, readings: Mapping[str, Reading], chains: Mapping[str, Chain]
    ) -> None:
        found = {}
        for core, reading in readings.items():
            for instance, use in uses(reading.steady, chains).items():
                said, known = use.cost.cores(use.load), self._found.get((core, instance))
                factor, margin = _LASTS if known else _BEGINS
                if ":" in instance or max(said, use.cpu) <= factor * min(said, use.cpu) + margin:
                    continue  # A port has no profile that the user could mend.
                problem = Problem(
                    "CostAboveProfile" if use.cpu > said else "CostBelowProfile",
                    f"{instance} takes {use.cpu:.0%} of {core} for {use.load.mbps:.3g} MB/s, where "
                    f"its profile says {said:.0%}; coco profile measures it",
                )
                settled = known and now - known[0] >= _SECONDS
                since = known[0] if known else now
                found[core, instance] = known if known and settled else (since, problem, use.chains)
        self._found = found
        lasting = [item for item in found.values() if now - item[0] >= _SECONDS]
        self.problems = {chain: problem for _, problem, users in lasting for chain in users}
