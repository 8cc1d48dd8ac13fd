"""Opens and closes pods' gates: python -m coco.kube.gates [NAMESPACE...] opens all of them.

The chart's admission policy gives each new selected pod an init container, the gate, and a label.
The gate waits until the pod is attached, or until the label is gone. It runs again whenever the
pod's node restarts, so the label must go when no chain is left to wait for.
"""

import asyncio
import logging
import sys
from collections.abc import Mapping, Sequence

from coco.api.schema import GROUP
from coco.kube.client.api import ALL_PODS, Api, ApiError
from coco.kube.client.concurrency import for_each

log = logging.getLogger(__name__)
GATE_CONTAINER, GATE_LABEL = "coco-gate", f"{GROUP}/gate"


async def set_labels(api: Api, namespace: str, labels: Mapping[str, str | None]) -> None:
    """`labels` is by the pod's name, and None removes the label."""

    async def set_label(name: str) -> None:
        patch = {"metadata": {"labels": {GATE_LABEL: labels[name]}}}
        try:
            await api.request("PATCH", ALL_PODS.path(namespace, name), patch)
        except ApiError as error:
            if error.is_refusal:  # It must not hold up the namespace's other pods and chains.
                log.warning("%s: the gate label of pod %s was refused: %s", namespace, name, error)
            elif error.status != 404:
                raise

    await for_each(labels, set_label)


async def open_all(api: Api, scopes: Sequence[str | None]) -> None:
    """For when there is no agent, so that no pod will be attached."""
    for scope in scopes:
        path = ALL_PODS.path(scope)
        found = await api.request("GET", path, metadata_only=True, labelSelector=GATE_LABEL)
        for metadata in (item["metadata"] for item in found["items"] or ()):
            await set_labels(api, metadata["namespace"], {metadata["name"]: None})


async def _main(namespaces: Sequence[str]) -> None:
    api = await Api.connect()
    try:
        await open_all(api, namespaces or [None])
    finally:
        await api.close()


if __name__ == "__main__":
    asyncio.run(_main(sys.argv[1:]))
