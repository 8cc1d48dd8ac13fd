"""Stores the layout, the elements' configs and the cores' plans in ConfigMaps."""

import base64
import gzip
import zlib
from collections import defaultdict
from collections.abc import Mapping

from coco.control.layout import Layout
from coco.kube.client.api import CONFIG_MAPS, Object
from coco.kube.client.cache import ObjectCache
from coco.kube.resources import names
from coco.manifests.resolve import Chain
from coco_elements.protocol.plan import CorePlan, digest

LAYOUT = "coco-layout"
_CONFIG = "coco-config-"
_KEY = "json.gz"
# A plan is stored as readable JSON, unless it comes near a ConfigMap's limit of 1 MiB.
_PLAIN_BYTES = 512 << 10
_MAX_BYTES = 256 << 20


class StorageError(Exception):
    """The layout cannot be read or stored, so nothing in the namespace may be changed."""


def _pack(text: str) -> str:
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()


def _unpack(config_map: Object) -> str:
    data = base64.b64decode(config_map["binaryData"][_KEY])
    return zlib.decompressobj(wbits=31).decompress(data, _MAX_BYTES).decode()


class ConfigMapStore:
    def __init__(self, objects: ObjectCache) -> None:
        self._objects = objects
        self._layout: Layout | None = None
        self._wanted: dict[str, Object] = {}  # the ConfigMaps of the layout and its configs

    def load(self) -> tuple[Layout, dict[str, str]] | None:
        """Returns the stored layout and its configs by digest, or None if there is no layout."""
        maps = self._objects[CONFIG_MAPS]
        if LAYOUT not in maps:
            return None
        try:
            layout = Layout.model_validate_json(_unpack(maps[LAYOUT]))
            texts = [_unpack(item) for name, item in maps.items() if name.startswith(_CONFIG)]
        except (KeyError, ValueError, zlib.error) as error:
            raise StorageError(
                f"the ConfigMap {LAYOUT} or one of its configs is damaged, or from a later version "
                "of coco-sfc; upgrade, or delete them to have the chains placed anew"
            ) from error
        return layout, {digest(text): text for text in texts}

    async def store(self, layout: Layout, configs: Mapping[str, str]) -> None:
        if layout != self._layout:
            self._wanted, self._layout = self._maps(layout, configs), layout
        for wanted in self._wanted.values():
            await self._objects.ensure(CONFIG_MAPS, wanted)

    async def store_plan(self, plan: CorePlan, owners: list[Chain]) -> None:
        text = plan.model_dump_json()
        plain = len(text) <= _PLAIN_BYTES
        wanted: Object = {"metadata": names.metadata(plan.core, "plan", owners)}
        wanted["data" if plain else "binaryData"] = (
            {"plan.json": text} if plain else {_KEY: _pack(text)}
        )
        if plan.core in self._objects[CONFIG_MAPS]:
            wanted["binaryData" if plain else "data"] = None
        await self._objects.ensure(CONFIG_MAPS, wanted)

    async def prune(self, layout: Layout) -> None:
        """Deletes the configs and plans that the layout no longer uses."""
        unused = self._objects[CONFIG_MAPS].keys() - self._wanted.keys() - layout.pools.keys()
        await self._objects.delete(CONFIG_MAPS, unused)

    def _maps(self, layout: Layout, configs: Mapping[str, str]) -> dict[str, Object]:
        """Builds the ConfigMaps. The layout is last, so that its configs are written before it."""
        users = defaultdict(list)
        for entry in layout.chains.values():
            for config in entry.configs:
                users[config].append(entry.wanted.chain)
        maps = {}
        for config in sorted(users.keys() & configs.keys()):
            name = _CONFIG + config
            known = self._wanted.get(name)
            data = known["binaryData"] if known else {_KEY: _pack(configs[config])}
            maps[name] = {
                "metadata": names.metadata(name, "config", users[config]),
                "binaryData": data,
            }
        if chains := [entry.wanted.chain for entry in layout.chains.values()]:
            data = {_KEY: _pack(layout.model_dump_json())}
            maps[LAYOUT] = {
                "metadata": names.metadata(LAYOUT, "layout", chains),
                "binaryData": data,
            }
        return maps
