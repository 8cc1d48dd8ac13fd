import pytest
import yaml

from coco.api import crds, reference
from coco.api.profile import Cost
from coco.api.units import Load, parse_rate
from coco.manifests import loader
from testbed.manifests import text
from testbed.paths import CHECKOUT
from tests.support.manual import page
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


@pytest.mark.parametrize("folder", ["crds", "charts/coco/files"])
def test_shipped_crds_are_those_of_the_models(folder):
    shipped = {path.name: path.read_text() for path in (CHECKOUT / folder).iterdir()}
    assert shipped == crds.render(), "run `make crds`"


def test_the_reference_is_that_of_the_models():
    assert page("api.md") == reference.render(), "run `make crds`"


def test_every_field_is_described():
    def undescribed(schema, path):
        for name, field in schema.get("items", schema).get("properties", {}).items():
            if not field.get("description"):
                yield f"{path}.{name}"
            yield from undescribed(field, f"{path}.{name}")

    for crd in map(yaml.safe_load, crds.render().values()):
        schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
        assert list(undescribed(schema, "")) == [".apiVersion", ".kind", ".metadata"]


@pytest.mark.parametrize(
    ("rate", "mbps"),
    [
        ("50MB/s", 50),
        ("50 MBps", 50),
        ("400Mbps", 50),
        ("400mbit/s", 50),
        ("0.4Gb/s", 50),
        ("1MiB/s", 1.048576),
        ("500B/s", 0.0005),
        ("100kpps", 51.2),
        ("1.5Mpps", 768),
        ("400 Mbits/sec", 50),
        ("50 MBytes/sec", 50),
        ("50Mbyte/s", 50),
        ("100 kpackets/s", 51.2),
    ],
)
def test_rates(rate, mbps):
    assert parse_rate(rate, 512) == pytest.approx((mbps, mbps / 512))


def test_the_papers_sender_is_clamped_at_zero():
    sender = Cost.model_validate({"base": -0.022, "perMBps": 0.0013})
    assert sender.cores(Load(1, 0)) == 0
    assert sender.cores(Load(100, 0)) == pytest.approx(0.108)


@pytest.mark.parametrize(("mbps", "cores"), [(0, 0), (5, 0.1), (15, 0.2), (30, 0.4), (80, 1.2)])
def test_measured_points_are_joined_and_never_dip(mbps, cores):
    points = [{"atMBps": x, "cores": y} for x, y in ((40, 0.6), (10, 0.2), (20, 0.19))]
    assert Cost.model_validate({"points": points}).cores(Load(mbps, 0)) == pytest.approx(cores)
