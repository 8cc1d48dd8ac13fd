"""Warns the user of elements whose observed cost differs from their profile."""

from collections.abc import Mapping

from coco.api.status import Problem
from coco.manifests.resolve import Chain
from coco.scaling.load.learnt_costs import usage_by_instance
from coco.scaling.load.readings import Reading

# The factor, and the margin in cores, by which the two costs must differ for a warning to begin and
# to last. The margin hides the cost of small batches on a core with time to spare.
_BEGINS, _LASTS = (1.5, 0.1), (1.25, 0.05)
_SECONDS = 10
# A core that keeps up has batches of a packet or two. Each may cost this much beyond the profile,
# which is the figure for an element that runs in Python.
_BATCH_SECONDS = 20e-6


class ProfileDrift:
    """Reports a difference in `problems` once it has lasted for `_SECONDS`."""

    def __init__(self) -> None:
        self.problems: dict[str, Problem] = {}  # by chain
        # By core and instance. A reported message is kept, or each reading would rewrite the
        # status.
        self._found: dict[tuple[str, str], tuple[float, Problem, tuple[str, ...]]] = {}

    def step(
        self, now: float, readings: Mapping[str, Reading], chains: Mapping[str, Chain]
    ) -> None:
        found = {}
        for core, reading in readings.items():
            for instance, usage in usage_by_instance(reading.steady, chains).items():
                expected, known = usage.cost.cores(usage.load), self._found.get((core, instance))
                factor, margin = _LASTS if known else _BEGINS
                under_load = usage.cpu - usage.batches * _BATCH_SECONDS
                above, below = under_load - factor * expected, expected - factor * usage.cpu
                if ":" in instance or max(above, below) <= margin:
                    continue  # A port has no profile that the user could correct.
                problem = Problem(
                    "CostAboveProfile" if usage.cpu > expected else "CostBelowProfile",
                    f"{instance} takes {usage.cpu:.0%} of {core} for {usage.load.mbps:.3g} MB/s, "
                    f"where its profile says {expected:.0%}; measure it with coco profile",
                )
                settled = known and now - known[0] >= _SECONDS
                since = known[0] if known else now
                found[core, instance] = (
                    known if known and settled else (since, problem, usage.chains)
                )
        self._found = found
        lasting = [item for item in found.values() if now - item[0] >= _SECONDS]
        self.problems = {chain: problem for _, problem, users in lasting for chain in users}
