"""The firewall's settings."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from coco_elements.builtin.rules.config import Rule, Rules
from coco_elements.builtin.rules.fields import lower_case
from coco_elements.configs.base import ConnectionConfig

Side = Annotated[Literal["ingress", "egress", "any"], BeforeValidator(lower_case)]


class FirewallRule(Rule):
    origin: Side = Field(default="ingress", alias="from")


class FirewallConfig(Rules[FirewallRule], ConnectionConfig):
    """`default` is for flows that start at the ingress. Those from the egress need a rule."""
