import inspect
import json
import subprocess
import sys
from typing import Literal

import pytest
from pydantic import ValidationError

from coco.manifests.resolve import config_problems
from coco_elements import features
from coco_elements.protocol.plan import CorePlan
from coco_elements.protocol.report import CoreReport
from coco_elements.sdk import Config
from testbed import release

LIST_THEM = """
import json
from collections.abc import Iterator
from typing import *
from pydantic import BaseModel
from coco_elements.catalog import BUILTIN
from coco_elements.plan import PortPlan
{names_in}
models = [(kind, element.config) for kind, element in BUILTIN.items()]
models += [(port.model_fields["kind"].default, port) for port in get_args(PortPlan)]
print(json.dumps([name for kind, model in models for name in names_in(kind, model)]))
"""


def test_version_1_is_what_the_release_has():
    script = LIST_THEM.format(names_in=inspect.getsource(features.names_in))
    found = subprocess.check_output([sys.executable, "-P", "-c", script], env=release.environment())
    assert set(json.loads(found)) == features.VERSION_1


JUDGE_THEM = """
import json, sys
from coco_elements.catalog import BUILTIN
for config in json.load(sys.stdin):
    try:
        print(bool(BUILTIN["firewall"].config.model_validate_json(json.dumps(config))))
    except ValueError:
        print(False)
"""


def test_rules_need_a_new_feature_exactly_if_the_release_refuses_them():
    values = {
        "action": ["drop", "DROP", "deny", "reject"],
        "from": ["any", "Egress"],
        "src": ["10.0.0.0/8", "fd00::/8", "::1", "any", ["10.0.0.1"], "::1,::2", "10.0.0.1 "],
        "protocol": ["TCP", 6, "any", "tcp,udp", ["tcp"], " tcp"],
        "dstPorts": [80, "80", "80 - 90", "http", "any", [80], "80,443"],
        "icmpTypes": ["echo-request"],
        "name": ["web"],
        "log": [False],
    }
    rules = [{"action": "allow", key: value} for key, listed in values.items() for value in listed]
    configs = [{"rules": [rule]} for rule in rules]
    configs += [{"rulesFrom": {"text": json.dumps([rule])}} for rule in rules]
    configs += [{"default": action} for action in values["action"]] + [{"logsPerSecond": 1}]
    command, given = [sys.executable, "-P", "-c", JUDGE_THEM], json.dumps(configs)
    accepted = subprocess.check_output(command, input=given, text=True, env=release.environment())
    for config, verdict in zip(configs, accepted.split(), strict=True):
        assert not config_problems("firewall", json.dumps(config))
        assert str(features.ADDED.isdisjoint(features.used_by("firewall", config))) == verdict, (
            config
        )


def test_nested_fields_and_choices_are_features():
    class Forward(Config):
        protocol: Literal["tcp", "udp"] = "tcp"

    class Example(Config):
        port_forwards: list[Forward] | None = None

    prefix = "nat.portForwards"
    used = {"nat", prefix, f"{prefix}.protocol", f"{prefix}.protocol=udp"}
    assert set(features.names_in("nat", Example)) == used | {f"{prefix}.protocol=tcp"}
    assert set(features.used_by("nat", {"portForwards": [{"protocol": "udp"}]})) == used


@pytest.mark.parametrize("model", [CorePlan, CoreReport])
def test_an_unknown_version_is_refused_and_an_unknown_field_is_not(model):
    fields = {"core": "a", "incarnation": "", "uptime": 0, "cpus": [], "cpuSeconds": 0}
    assert model.model_validate(fields | {"version": 1, "addedLater": True}).core == "a"
    with pytest.raises(ValidationError, match="has format version 2, but only version 1"):
        model.model_validate(fields | {"version": 2})
