import pytest

from coco.manifests import loader
from testbed.manifests import text
from tests.support.schema_cases import ACCEPTED, REFUSED


def mistakes(resource):
    return [str(m) for m in loader.load([("f.yaml", text(resource).encode())]).diagnostics]


@pytest.mark.parametrize("case", ACCEPTED)
def test_accepts(case):
    assert mistakes(ACCEPTED[case]) == []


@pytest.mark.parametrize("case", REFUSED)
def test_refuses_and_names_the_cause(case):
    resource, words = REFUSED[case]
    (message,) = mistakes(resource)
    assert words in message
