"""Turns a namespace's ServiceChains into requests, and resolves only those that changed."""

import logging

from pydantic import ValidationError

from coco.api.chain import ServiceChain
from coco.api.profile import ElementProfile
from coco.api.status import Problem
from coco.kube.client.api import CHAINS, PROFILES, Object
from coco.kube.client.cache import ObjectCache, is_terminating
from coco.kube.inputs.rule_config_maps import RuleConfigMaps
from coco.kube.options import Options
from coco.manifests import validation_errors
from coco.manifests.resolve import PAUSE, Request, resolve

log = logging.getLogger(__name__)


def _version(item: Object) -> tuple[str, int, str | None]:
    metadata = item["metadata"]  # Changing an annotation does not change the generation.
    return metadata["uid"], metadata["generation"], metadata.get("annotations", {}).get(PAUSE)


def _profile(item: Object) -> ElementProfile | Problem:
    try:
        return ElementProfile.model_validate(item)
    except ValidationError as error:
        return validation_errors.summary(validation_errors.problems(error, "InvalidProfile"))


class ChainReader:
    def __init__(self, objects: ObjectCache, options: Options) -> None:
        self._objects, self._options = objects, options
        self.maps = RuleConfigMaps(objects)
        self._input_versions: object = None
        self._profiles: dict[str, ElementProfile | Problem] = {}
        self._known: dict[object, Request] = {}

    def read(self) -> dict[str, Request]:
        """Returns the request of each chain that is not being deleted, oldest first."""
        profiles = self._objects[PROFILES]
        versions = [_version(item) for item in profiles.values()], self.maps.versions
        if versions != self._input_versions:
            self._profiles = {name: _profile(item) for name, item in profiles.items()}
            self._input_versions, self._known = versions, {}
        chains = [item for item in self._objects[CHAINS].values() if not is_terminating(item)]
        chains.sort(key=lambda item: item["metadata"]["creationTimestamp"])
        known = self._known
        self._known = {_version(c): known.get(_version(c)) or self._request(c) for c in chains}
        return {chain["metadata"]["name"]: self._known[_version(chain)] for chain in chains}

    def _request(self, item: Object) -> Request:
        try:
            chain = ServiceChain.model_validate(item)
            request = resolve(chain, self._profiles, self.maps.texts)
            refusal = self._options.check_image(chain.spec.image)
            refusal = refusal or self._options.check_pods(request.pods)
            return request._replace(chain=None, problems=(refusal,)) if refusal else request
        except ValidationError as error:
            problems = tuple(validation_errors.problems(error, "InvalidSpec"))
        except Exception as bug:  # It must stall this chain alone, and not the whole namespace.
            log.exception("chain %s cannot be read", item["metadata"]["name"])
            problems = (Problem.from_bug("PlacementFailed", bug),)
        uid, generation, pause = _version(item)
        return Request(uid, generation, problems=problems, paused=pause not in (None, "false"))
