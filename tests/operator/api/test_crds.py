import pytest
import yaml

from coco.api import crds
from testbed.paths import CHECKOUT


@pytest.mark.parametrize("folder", ["crds", "charts/coco/files"])
def test_shipped_crds_are_those_of_the_models(folder):
    shipped = {path.name: path.read_text() for path in (CHECKOUT / folder).iterdir()}
    assert shipped == crds.render(), "run `make crds`"


def test_every_field_is_described():
    def undescribed(schema, path):
        for name, field in schema.get("items", schema).get("properties", {}).items():
            if not field.get("description"):
                yield f"{path}.{name}"
            yield from undescribed(field, f"{path}.{name}")

    for crd in map(yaml.safe_load, crds.render().values()):
        schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
        assert list(undescribed(schema, "")) == [".apiVersion", ".kind", ".metadata"]
