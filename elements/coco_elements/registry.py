"""The element types by name. Looking one up loads its config model, and none of its kernels."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import NamedTuple

from coco_elements.builtin.alert.config import AlertConfig
from coco_elements.builtin.analyzer.config import AnalyzerConfig
from coco_elements.builtin.classifier.config import ClassifierConfig
from coco_elements.builtin.firewall.config import FirewallConfig
from coco_elements.builtin.loadbalancer.config import LoadBalancerConfig
from coco_elements.builtin.logger.config import LoggerConfig
from coco_elements.builtin.nat.config import NatConfig
from coco_elements.builtin.ratelimiter.config import RateLimiterConfig
from coco_elements.configs.base import Config

PLUGIN_GROUP = "coco_sfc.elements"


class ElementType(NamedTuple):
    """A built-in type: its config class, and where its implementation can be imported from."""

    config: type[Config]
    implementation: str  # module:class


def _builtin(name: str, config: type[Config]) -> tuple[str, ElementType]:
    return name.lower(), ElementType(config, f"coco_elements.builtin.{name.lower()}:{name}")


BUILTIN = dict(
    [
        _builtin("Classifier", ClassifierConfig),
        _builtin("Logger", LoggerConfig),
        _builtin("Analyzer", AnalyzerConfig),
        _builtin("Alert", AlertConfig),
        _builtin("Firewall", FirewallConfig),
        _builtin("Nat", NatConfig),
        _builtin("LoadBalancer", LoadBalancerConfig),
        _builtin("RateLimiter", RateLimiterConfig),
    ]
)


@cache
def plugins() -> dict[str, EntryPoint]:
    """Returns the installed plug-ins by type name, without importing them."""
    return {e.name: e for e in entry_points(group=PLUGIN_GROUP) if e.name not in BUILTIN}
