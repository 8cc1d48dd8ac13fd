"""Fits a profile's cost to measurements, by least squares."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from coco.api.profile import Cost
from coco.api.units import Load

# There is no constant term, since an idle element takes no CPU. A fitted one would be only noise.
TERMS = "perMBps", "perMpps"
# A fit with an R² below this is poor. R² is negative when the line fits worse than the mean does.
POOR = 0.5


class Sample(NamedTuple):
    load: Load
    cpu: float  # in cores


class Fit(NamedTuple):
    cost: Cost
    r_squared: float


def fit(samples: Sequence[Sample], terms: Sequence[str] = TERMS) -> Fit:
    """The best line through the origin with no negative term, since traffic never saves CPU."""
    columns = dict(zip(TERMS, np.array([sample.load for sample in samples]).T, strict=True))
    cpu = np.array([sample.cpu for sample in samples])
    lines = []
    for chosen in (c for size in range(len(terms)) for c in combinations(terms, size + 1)):
        matrix = np.stack([columns[term] for term in chosen], 1)
        if (factors := np.linalg.lstsq(matrix, cpu)[0]).min() >= 0:
            lines.append((float(((matrix @ factors - cpu) ** 2).sum()), chosen, factors.tolist()))
    error, chosen, values = min(lines)
    found = {term: float(f"{value:.3g}") for term, value in zip(chosen, values, strict=True)}
    cost = Cost.model_validate(dict.fromkeys(terms, 0) | found)
    return Fit(cost, 1 - error / (float(((cpu - cpu.mean()) ** 2).sum()) or 1))
