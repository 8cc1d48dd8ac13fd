"""The operator's settings that concern the cluster."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    image: str
    namespace: str = "coco-system"
    image_pull_policy: str = "IfNotPresent"
    max_cores: int = 64
    # The runtime takes about 160 MiB, and its buffers up to 128.
    core_memory_mib: int = 512
    health_address: str | None = None
