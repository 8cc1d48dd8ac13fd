"""The part of a `ServiceChain` that selects pods. Its docstrings become descriptions in the CRD."""

from collections.abc import Mapping
from typing import Literal

from pydantic import Field

from coco.api.schema import LabelKey, LabelValue, Model, Network, Rule


class Requirement(Model):
    """A condition on one label."""

    key: LabelKey
    """The label's key."""
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"]
    """How the label relates to the values."""
    values: list[LabelValue] | None = Field(default=None, max_length=64)
    """The values, for In and NotIn."""

    rules = (
        Rule(
            "(self.operator in ['In', 'NotIn']) == (has(self.values) && self.values.size() > 0)",
            lambda r: (r.operator in ("In", "NotIn")) == bool(r.values),
            "In and NotIn need values, and Exists and DoesNotExist take none",
        ),
    )

    def matches(self, labels: Mapping[str, str]) -> bool:
        found = labels.get(self.key) in self.values if self.values else self.key in labels
        return found == (self.operator in ("In", "Exists"))


class Selector(Model):
    """A label selector, as in a Deployment. An empty one selects every pod of the namespace."""

    match_labels: dict[str, LabelValue] | None = Field(default=None, max_length=32)
    """The labels that a pod must have."""
    match_expressions: list[Requirement] | None = Field(default=None, max_length=32)
    """The conditions that a pod's labels must meet."""

    def matches(self, labels: Mapping[str, str]) -> bool:
        has_labels = (self.match_labels or {}).items() <= labels.items()
        return has_labels and all(r.matches(labels) for r in self.match_expressions or ())


class Pods(Model):
    """Puts pods of this namespace behind the chain. It needs the chart value agent.enabled."""

    selector: Selector
    peers: list[Network] = Field(default=["0.0.0.0/0", "::/0"], min_length=1, max_length=64)
    """The addresses and networks whose traffic with these pods passes through the chain."""
    excepted: list[Network] = Field(default=[], max_length=64, alias="except")
    """The addresses and networks among the peers whose traffic does not."""
    on_failure: Literal["drop", "bypass"] = "drop"
    """What becomes of that traffic while the chain is down."""
    next_hop: Network | None = None
    """The router on the egress port's network. If omitted, the nextHop of a nat, or no router."""
