"""Built-in costs. `make bench` measures them, and docs/benchmarks.md gives the method."""

from coco.api.profile import Cost


def _cost(per_mpps: float, per_mbps: float) -> Cost:
    return Cost.model_validate({"perMpps": per_mpps, "perMBps": per_mbps})


ELEMENTS = {
    "classifier": _cost(0.25, 0.00001),
    "logger": _cost(0.22, 0.00004),
    "analyzer": _cost(0.06, 0.0035),
    "alert": _cost(0.05, 0.0001),
    "firewall": _cost(0.1, 0),
    "nat": _cost(0.1, 0),
    "loadbalancer": _cost(0.1, 0),
    "ratelimiter": _cost(0.1, 0),
}
# A port receives one direction and sends the other; this is the mean of the two.
PORTS = {
    "vxlan": _cost(1.2, 0.0002),
    "nsh": _cost(1.2, 0.0002),
    "interface": _cost(1.2, 0.0002),
    "generator": _cost(0.1, 0.00012),
    "pcap": _cost(0, 0),  # It has no rate to keep up with.
}
# For each end of a link.
LINK = _cost(0.18, 0.00043)
