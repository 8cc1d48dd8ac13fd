"""Measures a core's CPU use while real programs send through its ports, from light to full load."""

import time

from benchmarks.support import namespaces
from benchmarks.wire import cores, network
from benchmarks.wire.applications import Applications
from coco.scaling.load import readings
from coco_elements.protocol.plan import INGRESS
from testbed.cores import until

PORTS = "interface", "vxlan"
# The sizes of UDP frames, and one TCP stream.
BULK_TCP = "bulk TCP"
TRAFFIC = 64, 1400, BULK_TCP
# Fractions of the rate that gets through when the sender sends as fast as it can.
LOADS = 0.2, 0.4, 0.6, 0.8, 1
_SETTLE_SECONDS, _SECONDS = 0.3, 0.7


def _rates(core, applications, traffic, load):
    """`load` is None for as much as possible."""
    if traffic == BULK_TCP:
        sending = applications.tcp_stream(load and load.mbps)
    else:
        sending = applications.udp_stream(traffic, load and load.mpps)
    old = core.report().chains["c"].packets_in
    with sending:
        until(lambda: core.report().chains["c"].packets_in > old + 1000, 10, pause=0.05)
        time.sleep(_SETTLE_SECONDS)
        before = core.report()
        time.sleep(_SECONDS)
        return readings.between(before, core.report())


def served(rates):
    """The traffic of both directions, as the scaler sees it."""
    return rates.chains["c"].stages[INGRESS].served


def sweep(kind, elements):
    """Yields each traffic at each load, with the rates of a core that has this kind of port."""
    with network.build(tunnelled=kind == "vxlan") as hosts:
        if not any(element.type == "nat" for element in elements):  # Nothing is their gateway.
            for name, _, device in hosts.hosts:
                namespaces.ip(name, f"route replace default dev {device}")
        ingress, egress = (cores.port(side, hosts.tunnelled) for side in network.SIDES)
        with cores.running(hosts, [ingress, *elements, egress], "a") as group:
            applications = Applications(hosts, network.datapath_cpus(1))
            for traffic in TRAFFIC:
                full = _rates(group["a"], applications, traffic, None)
                yield traffic, 1, full
                for fraction in LOADS[:-1]:
                    load = served(full).times(fraction)
                    yield traffic, fraction, _rates(group["a"], applications, traffic, load)
