"""Plug-ins can still import what has moved or been renamed, by its former name."""

import importlib
import pkgutil
import subprocess
import sys

import pytest

from coco_elements.sdk import Batch


@pytest.mark.parametrize(
    ("former", "present"),
    [
        ("builtin.nat:Nat", "builtin.nat.element:Nat"),
        ("builtin.firewall:States", "builtin.firewall.element:States"),
        ("builtin.rules:RuleTable", "builtin.rules.table:RuleTable"),
        ("capture:read", "capture.pcap_file:read"),
        ("catalog:BUILTIN", "registry:BUILTIN"),
        ("configs.alert:AlertConfig", "builtin.alert.config:AlertConfig"),
        ("configs.analyzer:Signature", "builtin.analyzer.config:Signature"),
        ("configs.classifier:ClassifierConfig", "builtin.classifier.config:ClassifierConfig"),
        ("configs.classifier:FirewallRule", "builtin.firewall.config:FirewallRule"),
        ("configs.classifier:Rule", "builtin.rules.config:Rule"),
        ("configs.loadbalancer:Backend", "builtin.loadbalancer.config:Backend"),
        ("configs.logger:LoggerConfig", "builtin.logger.config:LoggerConfig"),
        ("configs.nat:NatConfig", "builtin.nat.config:NatConfig"),
        ("configs.ratelimiter:RateLimiterConfig", "builtin.ratelimiter.config:RateLimiterConfig"),
        ("configs.rule_files:parse", "builtin.rules.rule_files:parse"),
        ("kinds:load", "factory:load"),
        ("link_types:to_ethernet", "capture.link_types:to_ethernet"),
        ("plan:BUCKETS", "sdk:BUCKETS"),
        ("rates:parse", "configs.rates:parse"),
        ("report:CoreReport", "protocol.report:CoreReport"),
        ("sdk.batch:Aftermath", "sdk.batch:SideEffects"),
        ("sdk.station:Station", "sdk.arp:ArpEndpoint"),
        ("sdk.station:steer_arp", "sdk.arp:steer_arp"),
    ],
)
def test_a_former_name_is_the_same_object(former, present):
    found, wanted = (pkgutil.resolve_name(f"coco_elements.{name}") for name in (former, present))
    assert found is wanted


def test_a_batch_has_its_side_effects_under_their_former_name():
    batch = Batch.of("c", [])
    batch.emit(b"frame", backward=True)
    assert batch.aftermath.made == [(b"frame", True)]
    batch.aftermath = None
    assert batch.side_effects is None


def test_what_never_existed_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("coco_elements.configs.firewall")
    assert not hasattr(importlib.import_module("coco_elements.plan"), "Nothing")


def test_former_config_paths_load_no_numba():
    script = """
import sys
from coco_elements import catalog, plan, rates, report
from coco_elements.builtin.rules import config, rule_files
from coco_elements.configs.classifier import *
from coco_elements.configs.nat import NatConfig
print(FirewallConfig.__name__, plan.BUCKETS, len(catalog.BUILTIN) > 0, "numba" in sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output == "FirewallConfig 256 True False\n"
