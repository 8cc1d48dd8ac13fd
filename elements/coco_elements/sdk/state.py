"""The format in which an element's state moves between cores in a handover.

The first line has the version. The second is JSON with the number of flows and their layout. Then
come the flows' keys and their state as they lie in memory, and last the bytes from
`Element.export`.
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
# What is caught around an element's code. A plug-in must not stop the core, even with sys.exit.
FAULTS = (Exception, SystemExit)


def _layout(state: np.dtype[Any]) -> str:
    return f"{KEY.descr} {state.descr}"


def encode(own: bytes, flows: Flows | None) -> bytearray:
    """Serialises flows, and the bytes `own` that the element exported besides them."""
    about = {"flows": len(flows.keys), "layout": _layout(flows.state.dtype)} if flows else {}
    head = _HEADER + json.dumps(about).encode()
    arrays = (array.view(np.uint8).data for array in flows or ())
    # The padding keeps the keys aligned.
    return bytearray().join((head, b" " * (7 - len(head) % 8), b"\n", *arrays, own))


def decode(data: bytearray, state: np.dtype[Any] | None) -> tuple[bytes, Flows | None]:
    """Reverses `encode`. The flows are views of `data`, not copies.

    Raises ValueError if the data has another format, or its flows have another dtype than `state`.
    """
    if not data.startswith(_HEADER):
        raise ValueError("the flow state has an unknown version")
    at = data.index(b"\n", len(_HEADER)) + 1
    if not (about := json.loads(data[len(_HEADER) : at])):
        return bytes(data[at:]), None
    if state is None or about["layout"] != _layout(state):
        raise ValueError("the flow state has another layout than this element's")
    keys = np.frombuffer(data, KEY, about["flows"], at)
    flows = Flows(keys, np.frombuffer(data, state, len(keys), at + keys.nbytes))
    return bytes(data[at + keys.nbytes + flows.state.nbytes :]), flows


def give(element: Element[Any], chain: str, buckets: Bools, fraction: float) -> bytearray:
    """Removes these buckets' state from an element, and returns it serialised.

    `fraction` is their share of the buckets that the element has for the chain.
    """
    try:
        own = bytes(element.export(chain, fraction))
    except FAULTS:
        log.exception("%s failed to export its state", element.name)
        own = b""
    return encode(own, None if element.flows is None else element.flows.take(chain, buckets))


def receive(element: Element[Any], chain: str, data: bytearray) -> Counter[str]:
    """Adds serialised state to an element, and returns the events to count.

    If the state cannot be used, the element goes on without it.
    """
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
        log.warning("%s: %s starts without its previous state: %s", chain, element.name, error)
        events["state_refused"] = 1
    return +events


def retire(element: Element[Any], chain: str, flows: Flows) -> None:
    """Calls the element's `retire` with flows that have ended, and logs what it raises."""
    try:
        if len(flows.keys):
            element.retire(chain, flows)
    except FAULTS:
        log.exception("%s failed to retire flows", element.name)
