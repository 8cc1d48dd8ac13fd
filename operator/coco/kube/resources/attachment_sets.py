"""Reads and writes a namespace's AttachmentSets. Each is owned by its chain, and goes with it."""

from collections.abc import Mapping

from coco.api.attachment_set import NODE_LABEL, AttachmentSet, AttachmentSetSpec, node_label
from coco.api.schema import API_VERSION
from coco.api.status import Problem
from coco.control.layout import Layout
from coco.control.report.pod_status import ATTACH_FAILED
from coco.control.workloads import SetName
from coco.kube.client.api import ATTACHMENT_SETS, ApiError
from coco.kube.client.cache import ObjectCache
from coco.kube.client.concurrency import for_each
from coco.kube.resources import names
from coco_elements.protocol.plan import digest


def _name(layout: Layout, name: SetName) -> str:
    """A chain that is deleted and created again gets new sets."""
    uid = layout.chains[name.chain].wanted.chain.uid
    return f"{name.chain[:40].rstrip('-.')}-{digest(f'{uid} {name.node}')[:12]}"


class AttachmentSets:
    def __init__(self, objects: ObjectCache) -> None:
        self._objects = objects
        self._parsed: dict[tuple[str, str], AttachmentSet] = {}  # by name and resourceVersion

    def read(self) -> dict[SetName, AttachmentSet]:
        known, self._parsed = self._parsed, {}
        for name, item in self._objects[ATTACHMENT_SETS].items():
            version = name, item["metadata"]["resourceVersion"]
            self._parsed[version] = known.get(version) or AttachmentSet.model_validate(item)
        return {SetName(s.spec.chain, s.spec.node): s for s in self._parsed.values()}

    async def write(
        self, layout: Layout, specs: Mapping[SetName, AttachmentSetSpec]
    ) -> dict[str, Problem]:
        """Returns why a set was refused, by chain.

        A pod that moves to another chain is added there first, so it is never unsteered.
        """
        self.read()
        current = {name: found.spec for (name, _), found in self._parsed.items()}
        wanted = {_name(layout, name): spec for name, spec in specs.items()}
        problems: dict[str, Problem] = {}

        async def write(name: str) -> None:
            spec = wanted[name]
            metadata = names.metadata(name, "attachments", [layout.chains[spec.chain].wanted.chain])
            metadata["labels"][NODE_LABEL] = node_label(spec.node)
            kind = {"apiVersion": API_VERSION, "kind": AttachmentSet.__name__}
            try:
                if name in current:
                    await self._objects.patch(ATTACHMENT_SETS, name, {"spec": spec.model_dump()})
                else:
                    body = {"metadata": metadata, "spec": spec.model_dump(exclude_none=True)}
                    await self._objects.ensure(ATTACHMENT_SETS, kind | body)
            except ApiError as error:
                if not error.is_refusal:
                    raise
                message = f"the AttachmentSet for node {spec.node} was refused: {error}"
                problems[spec.chain] = Problem(ATTACH_FAILED, message)

        changed = {name for name, spec in wanted.items() if spec != current.get(name)}
        shrinking = {
            name
            for name in changed & current.keys()
            if {pod.uid for pod in current[name].pods} - {pod.uid for pod in wanted[name].pods}
        }
        await for_each(sorted(changed - shrinking), write)
        await for_each(sorted(shrinking), write)
        await self._objects.delete(ATTACHMENT_SETS, current.keys() - wanted.keys())
        return problems
