import pytest

from coco_elements.sdk import state
from coco_elements.testing import Bench


def test_state_of_another_version_or_layout_is_refused():
    data = state.encode(b"", Bench("logger").element.flows.take("c"))
    with pytest.raises(ValueError, match="unknown version"):
        state.decode(data.replace(b"coco-flows 1", b"coco-flows 2"), None)
    assert state.receive(Bench("nat").element, "c", data) == {"state_refused": 1}
