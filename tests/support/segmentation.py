"""Splits frames as a port does when it gets no help from the kernel."""

from itertools import pairwise

import numpy as np

from coco_elements.ports.sockets import offload
from tests.support.elements import parsed


def cut(*frames, mtu=1450):
    """Returns the segments, and how many frames could not be split."""
    pieces = offload.segment(parsed(*frames), mtu, np.zeros(0, np.uint8))
    return [pieces.data[a:b].tobytes() for a, b in pairwise(pieces.starts)], pieces.too_big
