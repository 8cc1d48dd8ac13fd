"""An element's state as it travels between cores.

After a line with the version comes one of JSON, with sizes and layouts. Then come the flows' keys
and their state as they lie in memory, and last what the element exports besides.
"""

import json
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


def _layout(state: np.dtype[Any]) -> str:
    return f"{KEY.descr} {state.descr}"


def encode(own: bytes, flows: Flows | None) -> bytearray:
    about = {"flows": len(flows.keys), "layout": _layout(flows.state.dtype)} if flows else {}
    head = _HEADER + json.dumps(about).encode()
    arrays = (array.view(np.uint8).data for array in flows or ())
    # The padding keeps the keys aligned.
    return bytearray().join((head, b" " * (7 - len(head) % 8), b"\n", *arrays, own))


def decode(data: bytearray, state: np.dtype[Any] | None) -> tuple[bytes, Flows | None]:
    """Copies no flows. Raises ValueError on anything but state in this format and layout."""
    if not data.startswith(_HEADER):
        raise ValueError("flow state of an unknown version")
    at = data.index(b"\n", len(_HEADER)) + 1
    if not (about := json.loads(data[len(_HEADER) : at])):
        return bytes(data[at:]), None
    if state is None or about["layout"] != _layout(state):
        raise ValueError("flow state of another layout")
    keys = np.frombuffer(data, KEY, about["flows"], at)
    flows = Flows(keys, np.frombuffer(data, state, len(keys), at + keys.nbytes))
    return bytes(data[at + keys.nbytes + flows.state.nbytes :]), flows


def give(element: Element[Any], chain: str, buckets: Bools, fraction: float) -> bytearray:
    """Takes these buckets, a `fraction` of those that the element has, out of it."""
    try:
        own = bytes(element.export(chain, fraction))
    except FAULTS:
        log.exception("%s failed to export its state", element.name)
        own = b""
    return encode(own, None if element.flows is None else element.flows.take(chain, buckets))


def receive(element: Element[Any], chain: str, data: bytearray) -> Counter[str]:
    """Returns the events to count. State that is of no use leaves the element to start afresh."""
    events: Counter[str] = Counter()
    try:
        own, flows = decode(data, None if element.flows is None else element.flows.state.dtype)
        if flows and element.flows is not None:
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
