"""The built-in CPU costs. `make bench` measures them, and docs/benchmarks.md gives the method."""

from coco.api.profile import Cost


def _cost(per_mpps: float, per_mbps: float) -> Cost:
    return Cost.model_validate({"perMpps": per_mpps, "perMBps": per_mbps})


ELEMENTS = {
    "classifier": _cost(0.019, 0),
    "logger": _cost(0.038, 0.000005),
    "analyzer": _cost(0.07, 0.00092),
    "alert": _cost(0.0024, 0.000001),
    "firewall": _cost(0.042, 0.000003),
    "nat": _cost(0.08, 0.000002),
    "loadbalancer": _cost(0.08, 0),
    "ratelimiter": _cost(0.0089, 0),
}
# A port receives one direction and sends the other; this is the mean of the two.
_TUNNEL = _cost(4.0, 0.0008)  # It is measured with VXLAN, whose sockets the others use too.
PORTS = {
    "vxlan": _TUNNEL,
    "nsh": _TUNNEL,
    "pods": _TUNNEL,
    "interface": _cost(2.7, 0.00019),
    "generator": _cost(0.036, 0.000032),
    "pcap": _cost(0, 0),  # A capture is read only as fast as the core can take it.
}
# For each end of a link: over TCP between pods, and through shared memory within one.
LINK = _cost(0.12, 0.00041)
LOCAL_LINK = _cost(0.027, 0.00015)

# What release dd5bdb5 charged, by type. A chain that it placed keeps these until it is resized.
RELEASED = {
    "classifier": _cost(0.022, 0.000013),
    "logger": _cost(0.059, 0.000017),
    "analyzer": _cost(0.05, 0.00096),
    "alert": _cost(0.011, 0.000012),
    "firewall": _cost(0.067, 0.000019),
    "nat": _cost(0.12, 0.000032),
    "loadbalancer": _cost(0.12, 0.000044),
    "ratelimiter": _cost(0.016, 0.000016),
    "vxlan": _cost(2.1, 0.00051),
    "nsh": _cost(2.1, 0.00078),
    "interface": _cost(2.1, 0.00051),
    "generator": _cost(0.027, 0.000032),
}
