"""Flow state that a release wrote opens whole: each element goes on exactly as the release did.

The recorded packets cover NAT ports, backends, counts, marks, tokens, ARP tables and buckets.
"""

import pytest

from testbed.paths import CHECKOUT
from tests.compatibility.conftest import RELEASES
from tests.compatibility.support import files, flows
from tests.compatibility.support.compare import breaks

pytestmark = pytest.mark.parametrize(
    "path",
    [path for folder in RELEASES for path in sorted(folder.glob("flows/*.state"))],
    ids=lambda path: f"{path.parents[1].name}-{path.stem}",
)


def test_an_element_goes_on_from_stored_state(path):
    sample = files.read(path.with_suffix(".json"))
    bench = flows.bench_for(path.stem, sample["config"], CHECKOUT)
    assert flows.adopt(bench, path.read_bytes()) == sample["adopted"]
    assert list(breaks(sample["then"], flows.play(bench, sample["steps"]))) == []


def test_without_the_state_the_same_packets_fare_differently(path):
    """Otherwise the test above would pass for an element that threw the state away."""
    sample = files.read(path.with_suffix(".json"))
    bench = flows.bench_for(path.stem, sample["config"], CHECKOUT)
    assert list(breaks(sample["then"], flows.play(bench, sample["steps"])))
