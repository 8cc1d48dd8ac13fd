"""The tunnel between an attached pod and its chain. The node agent and the cores both speak it.

It is VXLAN, and each pod has a secret key. A datagram in either direction proves that its sender
knows the key: one part of the key is the VNI, and the other is the inner frame's source MAC.
"""

from typing import NamedTuple

# The UDP port of the pod's end and of the chain's Services. Calico drops what pods send to 4789.
PORT = 9479
KEY_LENGTH = 18
KEY_PATTERN = f"[0-9a-f]{{{KEY_LENGTH}}}"
# A port answers this datagram, which tells the agent that the port can be reached.
PING, PONG = b"coco ping", b"coco pong"
# The second byte of the VXLAN header, which is otherwise 0. It marks a frame that the agent has
# made, to show the elements a connection that was open before the pod was attached.
ANNOUNCEMENT = 1


class Key(NamedTuple):
    vni: int  # of the tunnel to the ingress port; the one to the egress port has the next
    mac: int

    @classmethod
    def parse(cls, text: str) -> "Key":
        """The VNI is made even, and the MAC a locally administered unicast address."""
        return cls(int(text[:6], 16) & ~1, int(text[6:], 16) & ~(1 << 40) | 1 << 41)
