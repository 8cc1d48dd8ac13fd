"""The `AttachmentSet` resource, by which the operator tells a node agent which pods to attach.

Its docstrings become the descriptions in the CRD.
"""

from typing import Literal

from pydantic import ConfigDict, Field

from coco.api.schema import GROUP, Model
from coco_elements.protocol.plan import MOST_PODS, digest
from coco_elements.protocol.pod_tunnel import KEY_PATTERN

PLURAL = "attachmentsets"
NODE_LABEL = f"{GROUP}/node"


def node_label(node: str) -> str:
    """The value by which an agent selects its sets. A node's name may be too long for a label."""
    return digest(node)


class _Internal(Model):
    # During an upgrade, the operator and an agent may be of different versions.
    model_config = ConfigDict(validate_by_name=True, extra="ignore")


class Steering(_Internal):
    """The settings that all pods of the chain have in common."""

    ingress: str
    """The address of the ingress port's Service."""
    egress: str | None = None
    """The address of the egress port's Service. It is omitted if the chain is a gateway."""
    peers: list[str]
    """The networks whose traffic is steered."""
    excepted: list[str] = Field(default=[], alias="except")
    """The networks among them whose traffic is not."""
    bypass: bool = False
    """Whether traffic passes unsteered while the chain is down."""

    @property
    def revision(self) -> str:
        return digest(f"{self.ingress} {self.egress} {self.peers} {self.excepted} {self.bypass}")


class Attachment(_Internal):
    """One pod to attach."""

    name: str
    """The pod's name."""
    uid: str
    """The pod's uid."""
    address: str
    """The pod's IPv4 address."""
    key: str = Field(pattern=f"^{KEY_PATTERN}$")
    """The secret of the pod's tunnel."""
    node_address: str | None = None
    """The address of the pod's node."""
    probe_ports: list[int] = []
    """The TCP ports that the kubelet connects to."""


class AttachmentSetSpec(_Internal):
    """What the operator has decided."""

    chain: str
    """The name of the ServiceChain."""
    node: str
    """The name of the node."""
    steering: Steering
    serving: bool = True
    """Whether all cores of the chain answer. It is kept up to date only for bypass."""
    pods: list[Attachment] = Field(default=[], max_length=MOST_PODS)
    """The pods to attach."""


class AttachmentState(_Internal):
    """What has become of one pod."""

    uid: str
    """The pod's uid."""
    address: str
    """The address that the pod had."""
    state: Literal["Attached", "Bypassed", "Waiting", "Failed", "Detaching"]
    """Whether its traffic is steered."""
    message: str = ""
    """Why it is Waiting or has Failed."""


class AttachmentSetStatus(_Internal):
    """What the agent has done."""

    revision: str = ""
    """Identifies the steering settings that it has applied."""
    pods: list[AttachmentState] = []
    """The state of each pod, including those that are still being detached."""


class AttachmentSet(_Internal):
    """The pods of one chain on one node. Only the operator and the node agent use it."""

    spec: AttachmentSetSpec
    status: AttachmentSetStatus = AttachmentSetStatus()
