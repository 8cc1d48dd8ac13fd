"""The `ElementProfile` resource: the paper's function φ from an element's traffic to its CPU."""

from itertools import accumulate, pairwise
from typing import Any, Literal

from pydantic import Field

from coco.api.schema import Label, Metadata, Model, Rule
from coco.api.units import Load


class Point(Model):
    """One measurement of an element's CPU."""

    at_mbps: float = Field(gt=0, le=1e9, alias="atMBps")
    """The traffic, in MB/s."""
    cores: float = Field(ge=0, le=1e6)
    """The CPU that the element used at that traffic, in cores."""


class Cost(Model):
    """CPU in cores: base + perMBps x MB/s + perMpps x Mpps, or measured points instead."""

    base: float | None = Field(default=None, ge=-1, le=1)
    """The cores used at no load. It may be negative; a total below zero counts as zero."""
    per_mbps: float | None = Field(default=None, ge=0, le=1e6, alias="perMBps")
    """Cores for each MB/s."""
    per_mpps: float | None = Field(default=None, ge=0, le=1e6)
    """Cores for each million packets a second."""
    points: list[Point] | None = Field(default=None, min_length=1, max_length=64)
    """Interpolated linearly from zero. Past the last point, CPU is proportional to traffic."""

    rules = (
        Rule(
            "has(self.points) || has(self.perMBps) || has(self.perMpps)",
            lambda c: c.points or c.per_mbps is not None or c.per_mpps is not None,
            "needs perMBps, perMpps or points",
        ),
        Rule(
            "!has(self.points) || !(has(self.base) || has(self.perMBps) || has(self.perMpps))",
            lambda c: not c.points or (c.base, c.per_mbps, c.per_mpps) == (None, None, None),
            "points cannot be combined with base, perMBps or perMpps",
        ),
    )

    def cores(self, load: Load) -> float:
        """Returns the CPU that this load needs, in cores."""
        if not self.points:
            variable = (self.per_mbps or 0) * load.mbps + (self.per_mpps or 0) * load.mpps
            return max(0, (self.base or 0) + variable)
        speeds, costs = zip((0, 0), *sorted((p.at_mbps, p.cores) for p in self.points), strict=True)
        # Noise can make a measured curve dip, but more traffic never needs less CPU.
        curve: list[tuple[float, float]] = list(zip(speeds, accumulate(costs, max), strict=True))
        for (left, low), (right, high) in pairwise(curve):
            if load.mbps < right:
                return low + (high - low) * (load.mbps - left) / (right - left)
        return curve[-1][1] * load.mbps / curve[-1][0]


class ProfileSpec(Model):
    """An element type and what it costs."""

    type: Label
    """The element type, such as classifier."""
    cpu: Cost | None = None
    """The CPU that the element needs. If omitted, the built-in figures of its type."""


class ElementProfile(Model):
    """How much CPU an element needs for its traffic. Chains in its namespace refer to it."""

    api_version: Literal["coco-sfc.io/v1alpha1"]
    kind: Literal["ElementProfile"]
    metadata: Metadata
    spec: ProfileSpec
    status: Any = Field(default=None, exclude=True)
