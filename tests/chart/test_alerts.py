import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from testbed.paths import CHECKOUT
from tests.support.manual import page

CASES = Path(__file__).with_name("alerts.yaml")


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_alerts_fire_when_they_should():
    done = subprocess.run(["promtool", "test", "rules", CASES], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_has_a_case_and_is_documented():
    rules = yaml.safe_load((CHECKOUT / "charts/coco/monitoring/alerts.yaml").read_text())
    cases = yaml.safe_load(CASES.read_text())["tests"][0]["alert_rule_test"]
    names = {rule["alert"] for rule in rules["groups"][0]["rules"]}
    assert names == {case["alertname"] for case in cases if case.get("exp_alerts")}
    assert all(name in page("metrics.md") for name in names)
