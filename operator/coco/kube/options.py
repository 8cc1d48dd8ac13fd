"""The operator's settings that concern the cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from coco.api.pods import Pods
from coco.api.status import Problem


@dataclass(frozen=True)
class Options:
    image: str
    namespace: str = "coco-system"
    identity: str = "operator"  # this process's name in the Lease
    image_pull_policy: str = "IfNotPresent"
    max_cores: int = 64
    # For each CPU. The runtime takes about 160 MiB, and its buffers up to 128.
    core_memory_mib: int = 512
    health_address: str | None = None
    watched: Sequence[str] = ()  # namespaces; empty means all
    allowed_images: Sequence[str] = ()  # glob patterns; empty means all
    network_policy: bool = True
    # The NetworkPolicy peers that may read the cores' metrics. None allows anyone.
    metrics_from: Sequence[dict[str, Any]] | None = None
    agent: bool = False  # whether the node agent is installed

    @property
    def scopes(self) -> Sequence[str | None]:
        """The namespaces to list objects in, where None means the whole cluster."""
        return self.watched or [None]

    def check_image(self, image: str | None) -> Problem | None:
        """Returns a problem if core pods may not run this image."""
        patterns = self.allowed_images
        if not patterns or image in (None, self.image):
            return None
        if any(fnmatchcase(str(image), pattern) for pattern in patterns):
            return None
        message = f"{image} is not among the allowed images ({', '.join(patterns)})"
        return Problem("ImageNotAllowed", message, ("spec", "image"))

    def check_pods(self, pods: Pods | None) -> Problem | None:
        """Returns a problem if no agent is there to attach these pods."""
        if not pods or self.agent:
            return None
        message = "needs the node agent: upgrade the Helm release with --set agent.enabled=true"
        return Problem("AgentMissing", message, ("spec", "ingress", "pods"))
