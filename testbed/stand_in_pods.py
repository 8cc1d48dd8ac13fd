"""Stand-ins for attached pods: UDP sockets on loopback addresses that speak the pods' tunnel."""

import ipaddress
import secrets
import socket

from coco_elements.protocol.plan import AttachedPod, PodsPlan
from coco_elements.protocol.pod_tunnel import PORT, Key
from testbed.cores import free_port
from testbed.packets import frame, vxlan


class StandInPods:
    """The two ports of a chain, and a range of addresses that no other run uses."""

    def __init__(self):
        self.ingress, self.egress = (PodsPlan(listen_port=free_port()) for _ in range(2))
        self._first = ipaddress.ip_address(f"127.{1 + secrets.randbelow(250)}.0.1")
        self._first += secrets.randbelow(14) << 12
        self._sockets = {}

    def close(self):
        for opened in self._sockets.values():
            opened.close()

    def pod(self, number, name=None):
        address, key = self._first + number, secrets.token_hex(9)
        return AttachedPod(name=name or f"pod-{number}", address=address, key=key)

    def socket(self, pod):
        if pod.address not in self._sockets:
            made = self._sockets[pod.address] = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            made.bind((str(pod.address), PORT))
            made.settimeout(60)
        return self._sockets[pod.address]

    def datagram(self, pod, inner, backward=False):
        """Returns a frame as the pod's tunnel would send it, and where to."""
        key, port = Key.parse(pod.key), self.egress if backward else self.ingress
        data = vxlan(key.vni + backward, inner[:6] + key.mac.to_bytes(6) + inner[12:])
        return data, ("127.0.0.1", port.listen_port)

    def send(self, pod, peer="192.0.2.1", backward=False, ports=(1000, 80), **more):
        """Sends a packet of the flow from the pod to a peer, or a reply in it. Returns it."""
        step = -1 if backward else 1
        inner = frame(*(str(pod.address), str(peer))[::step], "tcp", *ports[::step], **more)
        self.socket(pod).sendto(*self.datagram(pod, inner, backward))
        return inner

    def receive(self, pod, backward=False):
        """Returns the packet without its MACs, after checking that it has the pod's key."""
        data, key = self.socket(pod).recv(65536), Key.parse(pod.key)
        assert data[:8] == vxlan(key.vni + (not backward), b"")
        assert data[14:20] == key.mac.to_bytes(6)
        return data[20:]
