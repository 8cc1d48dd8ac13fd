import pytest

from coco.manifests.resolve import config_problems
from coco_elements.registry import BUILTIN
from coco_elements.testing import Bench
from testbed.packets import frame

VIP = '"address": "10.0.0.1"'


@pytest.mark.parametrize("kind", BUILTIN)
def test_every_type_runs_without_config(kind):
    bench = Bench(kind)
    assert bench.passes(frame())
    assert bench.element.config_type() is BUILTIN[kind].config


@pytest.mark.parametrize(
    ("kind", "config", "words"),
    [
        ("nat", '{"address": "fd00::1"}', "only IPv4"),
        ("nat", '{"address": "10.0.0.0/16"}', "256 addresses at most"),
        ("nat", '{"ports": "1000-1100"}', "256 or more"),
        ("nat", '{"nextHop": "10.0.0.0/24"}', "one host"),
        ("loadbalancer", '{"backends": ["10.0.0.2"]}', "address is required"),
        ("loadbalancer", f'{{{VIP}, "backends": ["10.0.0.2:80"]}}', "only when the virtual"),
        ("loadbalancer", f'{{{VIP}, "backends": ["10.0.0.2", "10.0.0.2"]}}', "twice"),
        ("loadbalancer", f'{{{VIP}, "backends": ["web.example"]}}', "not an address"),
        ("ratelimiter", '{"rate": 100}', "with a unit"),
        ("firewall", '{"rules": [{"action": "allow", "from": "inside"}]}', "ingress"),
        ("classifier", '{"rules": [{"action": "allow", "from": "egress"}]}', "not a known field"),
        ("analyzer", '{"signatures": [{"regex": "(a)\\\\1"}]}', "Hyperscan refuses"),
        ("analyzer", '{"signatures": [{"text": ""}]}', "from 1 to 256 bytes"),
    ],
)
def test_a_bad_config_is_named(kind, config, words):
    (problem,) = config_problems(kind, config)
    assert words in problem.message
