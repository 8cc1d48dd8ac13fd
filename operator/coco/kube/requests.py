"""Turns a namespace's resources into requests, doing the work again only for what changed."""

from pydantic import ValidationError

from coco.api import errors
from coco.api.chain import ServiceChain
from coco.api.profile import ElementProfile
from coco.api.resolve import Request, resolve
from coco.api.status import Problem
from coco.kube.api import CHAINS, PROFILES, Object
from coco.kube.objects import Objects, is_leaving


def _version(item: Object) -> tuple[str, int]:
    return item["metadata"]["uid"], item["metadata"]["generation"]


def _profile(item: Object) -> ElementProfile | Problem:
    try:
        return ElementProfile.model_validate(item)
    except ValidationError as error:
        return errors.summary(errors.problems(error, "InvalidProfile"))


class Requests:
    def __init__(self, objects: Objects, default_image: str) -> None:
        self._objects, self._image = objects, default_image
        self._profile_versions: object = None
        self._profiles: dict[str, ElementProfile | Problem] = {}
        self._known: dict[str, Request] = {}

    def read(self) -> dict[str, Request]:
        """Oldest first."""
        profiles = self._objects[PROFILES]
        if (versions := [_version(item) for item in profiles.values()]) != self._profile_versions:
            self._profiles = {name: _profile(item) for name, item in profiles.items()}
            self._profile_versions, self._known = versions, {}
        chains = [item for item in self._objects[CHAINS].values() if not is_leaving(item)]
        chains.sort(key=lambda item: item["metadata"]["creationTimestamp"])
        self._known = {item["metadata"]["name"]: self._request(item) for item in chains}
        return self._known

    def _request(self, item: Object) -> Request:
        known = self._known.get(item["metadata"]["name"])
        if known and (known.uid, known.generation) == _version(item):
            return known
        try:
            return resolve(ServiceChain.model_validate(item), self._profiles, self._image)
        except ValidationError as error:
            return Request(*_version(item), problems=tuple(errors.problems(error, "InvalidSpec")))
