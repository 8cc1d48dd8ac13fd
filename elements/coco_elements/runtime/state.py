"""The format in which flows travel between cores: a version, then two arrays as in `.npy` files."""

import io

import numpy as np

from coco_elements.sdk.flows import KEY, Flows

_HEADER = b"coco-flows 1\n"


def encode(flows: Flows) -> bytes:
    file = io.BytesIO()
    file.write(_HEADER)
    for array in flows:
        np.save(file, array, allow_pickle=False)
    return file.getvalue()


def decode(data: bytes) -> Flows:
    """Raises ValueError on anything but flows in a known format."""
    file = io.BytesIO(data)
    if file.read(len(_HEADER)) != _HEADER:
        raise ValueError("flow state of an unknown version")
    keys, state = (np.lib.format.read_array(file, allow_pickle=False) for _ in range(2))
    if keys.dtype != KEY or keys.ndim != 1 or keys.shape != state.shape:
        raise ValueError("flow state with unknown keys")
    return Flows(keys, state)
