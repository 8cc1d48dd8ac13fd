"""The firewall's settings."""

from typing import Literal

from pydantic import Field

from coco_elements.builtin.rules.config import Rule, Rules
from coco_elements.configs.base import ConnectionConfig


class FirewallRule(Rule):
    origin: Literal["ingress", "egress", "any"] = Field(default="ingress", alias="from")


class FirewallConfig(Rules[FirewallRule], ConnectionConfig):
    """`default` is for flows that start at the ingress. Those from the egress need a rule."""
