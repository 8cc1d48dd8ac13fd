"""The result of placing one chain: the cores that serve each of its steps."""

from collections.abc import Mapping, Sequence

from coco.manifests.resolve import Chain
from coco_elements.protocol.plan import BUCKETS, Share, Wire

# For each step of a chain, by name: which cores own which of its buckets.
Shares = dict[str, tuple[Share, ...]]


def even_shares(cores: Sequence[str]) -> tuple[Share, ...]:
    """Divides the buckets equally between the cores."""
    count = len(cores)
    return tuple(
        Share(core=core, buckets=BUCKETS * (i + 1) // count - BUCKETS * i // count)
        for i, core in enumerate(cores)
    )


def cores_of(shares: Shares) -> set[str]:
    return {share.core for step in shares.values() for share in step}


class Assignment(Wire):
    """A chain and its cores. The two sets of shares differ while the scaler has moved a step."""

    chain: Chain
    home: Shares  # where the placer reserved CPU for it
    shares: Shares  # where it is to run

    def renamed(self, names: Mapping[str, str]) -> "Assignment":
        """Returns a copy in which cores are renamed from the keys of `names` to its values."""
        if (cores_of(self.home) | cores_of(self.shares)).isdisjoint(names):
            return self
        home, shares = (
            {
                step: tuple(
                    Share(core=names.get(s.core, s.core), buckets=s.buckets) for s in owners
                )
                for step, owners in steps.items()
            }
            for steps in (self.home, self.shares)
        )
        return Assignment(chain=self.chain, home=home, shares=shares)
