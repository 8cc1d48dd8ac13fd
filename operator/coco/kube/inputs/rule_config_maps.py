"""Keeps a copy of the ConfigMaps that chains take rules from.

They are polled by name. A watch would either need users to label them, or send every ConfigMap in
the cluster to the operator.
"""

import time

from coco.kube.client.api import CHAINS, CONFIG_MAPS, Object
from coco.kube.client.cache import ObjectCache
from coco.manifests import rules_from

_POLL_SECONDS = 3


class RuleConfigMaps:
    def __init__(self, objects: ObjectCache) -> None:
        self.texts: dict[str, dict[str, str]] = {}
        self.versions: dict[str, str | None] = {}  # None for one that is missing
        self._objects = objects
        self._polled = 0.0

    async def refresh(self) -> None:
        """Polls the version of each ConfigMap, and fetches those that changed."""
        elements = (
            e for chain in self._objects[CHAINS].values() for e in chain["spec"]["elements"]
        )
        names = {name for e in elements if (name := rules_from.config_map_name(e.get("config")))}
        if names == self.versions.keys() and time.monotonic() - self._polled < _POLL_SECONDS:
            return
        texts, versions = {}, dict[str, str | None].fromkeys(names)
        for name in names:
            for item in await self._find(name, metadata_only=True):
                versions[name] = item["metadata"]["resourceVersion"]
                if versions[name] == self.versions.get(name) and name in self.texts:
                    texts[name] = self.texts[name]
                else:
                    for whole in await self._find(name):
                        texts[name] = rules_from.texts(whole)
        self.texts, self.versions, self._polled = texts, versions, time.monotonic()

    async def _find(self, name: str, metadata_only: bool = False) -> list[Object]:
        path, selector = CONFIG_MAPS.path(self._objects.namespace), f"metadata.name={name}"
        found = await self._objects.api.request(
            "GET", path, metadata_only=metadata_only, fieldSelector=selector
        )
        return list(found["items"] or ())
