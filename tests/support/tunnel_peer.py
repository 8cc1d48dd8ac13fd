"""A UDP socket on loopback that plays a chain's peer."""

from coco_elements.protocol.plan import VxlanPlan
from testbed.cores import free_port, udp_socket
from testbed.packets import vxlan


class TunnelPeer:
    """A peer, and the chain's port that faces it."""

    def __init__(self, vni, remote="127.0.0.1"):
        self.socket = udp_socket()
        port = self.socket.getsockname()[1]
        self.plan = VxlanPlan(vni=vni, listen_port=free_port(), remote=remote, remote_port=port)

    def send(self, data, vni=None):
        self.raw(vxlan(vni or self.plan.vni, data))

    def raw(self, data):
        self.socket.sendto(data, ("127.0.0.1", self.plan.listen_port))

    def receive(self):
        data = self.socket.recv(65536)
        assert data[:8] == vxlan(self.plan.vni, b"")
        return data[8:]
