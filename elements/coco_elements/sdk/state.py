"""An element's state as it travels between cores: a version, then arrays as in `.npy` files."""

import io
import logging
from collections import Counter
from typing import Any

import numpy as np

from coco_elements.sdk.element import Element
from coco_elements.sdk.flows import KEY, Flows
from coco_elements.sdk.jit import Bools

log = logging.getLogger(__name__)
_HEADER = b"coco-flows 1\n"
# A plug-in's fault must not stop the core, even when it asks to.
FAULTS = (Exception, SystemExit)


def encode(own: bytes, flows: Flows | None) -> bytes:
    file = io.BytesIO()
    file.write(_HEADER)
    for array in (np.frombuffer(own, np.uint8), *(flows or ())):
        np.save(file, array, allow_pickle=False)
    return file.getvalue()


def decode(data: bytes) -> tuple[bytes, Flows | None]:
    """Raises ValueError on anything but state in a known format."""
    file = io.BytesIO(data)
    if file.read(len(_HEADER)) != _HEADER:
        raise ValueError("flow state of an unknown version")
    own = np.lib.format.read_array(file, allow_pickle=False).tobytes()
    if file.tell() == len(data):
        return own, None
    keys, state = (np.lib.format.read_array(file, allow_pickle=False) for _ in range(2))
    if keys.dtype != KEY or keys.ndim != 1 or keys.shape != state.shape:
        raise ValueError("flow state with unknown keys")
    return own, Flows(keys, state)


def give(element: Element[Any], chain: str, buckets: Bools, fraction: float) -> bytes:
    """Takes these buckets, a `fraction` of those that the element has, out of it."""
    try:
        own = bytes(element.export(chain, fraction))
    except FAULTS:
        log.exception("%s failed to export its state", element.name)
        own = b""
    return encode(own, None if element.flows is None else element.flows.take(chain, buckets))


def receive(element: Element[Any], chain: str, data: bytes) -> Counter[str]:
    """Returns the events to count. State that is of no use leaves the element to start afresh."""
    events: Counter[str] = Counter()
    try:
        own, flows = decode(data)
        if flows and element.flows is not None:
            if flows.state.dtype != element.flows.state.dtype:
                raise ValueError("flow state of another layout")
            refused = element.flows.put(chain, flows)
            events["flows_adopted"] = len(flows.keys) - len(refused.keys)
            events["flows_refused"] = len(refused.keys)
            retire(element, chain, refused)
        element.adopt(chain, own)
    except FAULTS as error:
        log.warning("%s: %s starts afresh: %s", chain, element.name, error)
        events["state_refused"] = 1
    return +events


def retire(element: Element[Any], chain: str, flows: Flows) -> None:
    """Tells an element of flows that end here."""
    try:
        if len(flows.keys):
            element.retire(chain, flows)
    except FAULTS:
        log.exception("%s failed to retire flows", element.name)
