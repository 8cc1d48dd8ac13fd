"""The three functions as nftables rules in one namespace."""

import contextlib

from benchmarks.support import namespaces
from benchmarks.support.traffic import BLOCKED
from benchmarks.wire.network import CLIENT, NAT_ADDRESS, SIDES, vxlan_device

_FLOW = "ip saddr . th sport . ip daddr . th dport"
_FIREWALL_AND_LOGGER = f"""table ip wire {{
  set flows {{ typeof {_FLOW}; flags dynamic; timeout 60s; size 250000; }}
  chain firewall {{
    type filter hook forward priority 0; policy drop;
    ct state established,related accept;
    {"; ".join(f"ip saddr {network} drop" for network in BLOCKED)};
    ip saddr {CLIENT} accept;
  }}
  chain logger {{ type filter hook forward priority 1; update @flows {{ {_FLOW} counter }}; }}
}}"""
_NAT = f"""table ip wire {{
  chain nat {{ type nat hook postrouting priority 100; ip saddr {CLIENT} snat to {NAT_ADDRESS}; }}
}}"""


def route_in_kernel(network):
    """Makes the namespace in the middle the gateway of both hosts."""
    for side in SIDES:
        device = f"vx-{side.device}" if network.tunnelled else side.device
        if network.tunnelled:
            namespaces.ip(network.middle, *vxlan_device(device, side, side.outer_host))
        namespaces.ip(network.middle, f"addr add {side.gateway}/24 dev {device}")
    namespaces.run(network.middle, "sysctl", "-qw", "net.ipv4.ip_forward=1")


@contextlib.contextmanager
def forward(network, nat):
    """It runs on the CPUs of the applications, so it yields no CPU of its own."""
    route_in_kernel(network)
    rules = _FIREWALL_AND_LOGGER + "\n" + (_NAT if nat else "")
    namespaces.run(network.middle, "nft", "-f", "-", text=rules)
    yield []
