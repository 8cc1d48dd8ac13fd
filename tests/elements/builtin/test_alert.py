import pytest

from coco_elements.testing import Bench
from testbed.packets import frame
from tests.support.elements import parsed

PASSWD = [{"id": 7, "text": "/etc/passwd"}]


@pytest.mark.parametrize(("action", "left"), [("log", 21), ("drop", 1)])
def test_alerts_are_logged_at_a_bounded_rate(action, left):
    frames = [frame(sport=port, payload=b"/etc/passwd") for port in range(20)]
    (marked,) = Bench("analyzer", signatures=PASSWD).process(parsed(*frames, frame()))
    alert = Bench("alert", action=action, logsPerSecond=3)
    assert len(alert.process(marked)[0]) == left
    assert [(r["signature"], r["srcPort"]) for r in alert.records] == [(7, 0), (7, 1), (7, 2)]
    assert alert.element.events == {"alerts": 20, "unlogged": 17}
    assert alert.drops["signature"] == 21 - left
