from coco.api import reference
from tests.support.manual import page


def test_the_reference_is_that_of_the_models():
    assert page("api.md") == reference.render(), "run `make crds`"
