"""Built-in costs. `make bench` measures them, and docs/benchmarks.md gives the method."""

from coco.api.profile import Cost


def _cost(per_mpps: float, per_mbps: float) -> Cost:
    return Cost.model_validate({"perMpps": per_mpps, "perMBps": per_mbps})


ELEMENTS = {
    "classifier": _cost(0.2, 0),
    "logger": _cost(0.1, 0),
    "analyzer": _cost(0.1, 0.002),
    "alert": _cost(0.02, 0),
}
# A port receives one direction and sends the other; this is the mean of the two.
PORTS = {
    "vxlan": _cost(1.2, 0.0002),
    "generator": _cost(0.1, 0.00005),
    "pcap": _cost(0, 0),  # It has no rate to keep up with.
}
# For each end of a link.
LINK = _cost(0.1, 0.0003)
