"""Compares a chain with the same work in nftables and in Open vSwitch. It needs root."""

import argparse
import os
import shutil
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import NamedTuple

from benchmarks.support.results import result, write
from benchmarks.wire import applications, cores, network, nftables, openvswitch
from benchmarks.wire.applications import Applications

OURS, NFTABLES, OVS = "coco-sfc", "nftables", "Open vSwitch"
THROUGHPUT, CONNECTIONS, SMALL = "one TCP stream", "new connections", "64-byte frames"
RATES = 1000, 30_000


class Case(NamedTuple):
    ours: Callable
    tunnelled: bool = False
    nat: bool = True
    # For ours ÷ nftables.
    targets: tuple[tuple[str, str], ...] = ()


def _round_trip(statistic, pps):
    return f"{statistic} round trip at {pps // 1000} kpps"


_DELAY = tuple((_round_trip("median", pps), "<= 2.5") for pps in RATES)
CASES = {
    "interface": Case(cores.forward, targets=((THROUGHPUT, ">= 0.3"), (SMALL, ">= 1"), *_DELAY)),
    "xdp": Case(partial(cores.forward, xdp=True)),
    "vxlan": Case(cores.forward, tunnelled=True, targets=((THROUGHPUT, ">= 0.5"), *_DELAY)),
    "two-cores": Case(partial(cores.forward, names="ab")),
    "two-pods": Case(partial(cores.forward, names="ab", flags=["--tcp-links"])),
    # A chain without an egress port can have no NAT, so the peers have none either.
    "pods": Case(cores.forward_for_pod, nat=False),
}
_UNITS = {THROUGHPUT: "Gbit/s", CONNECTIONS: "1/s", SMALL: "pps"}


def _measure(case, forward):
    with network.build(case.tunnelled) as hosts, forward(hosts, case.nat) as cpus:
        run = Applications(hosts, cpus)
        found = {THROUGHPUT: run.throughput()}
        for pps in RATES:
            names = (_round_trip(statistic, pps) for statistic in ("median", "99th percentile"))
            found |= zip(names, run.round_trip(pps), strict=True)
        return found | {CONNECTIONS: run.connection_rate(), SMALL: run.loss_free_rate()}


def _results(name, case, rounds):
    for row in rounds[0][OURS]:
        title, is_delay = f"{name}, {row}", row not in _UNITS
        for datapath in rounds[0]:
            value = median(found[datapath][row] for found in rounds)
            yield result(f"{title}, {datapath}", value, _UNITS.get(row, "us"))
        targets = {NFTABLES: dict(case.targets).get(row), OVS: "< 1" if is_delay else ">= 1"}
        for peer, target in targets.items():
            # A peer that loses frames at every rate gives no ratio.
            ratios = [found[OURS][row] / found[peer][row] for found in rounds if found[peer][row]]
            ratio = median(ratios) if ratios else None
            yield result(f"{title}, {OURS} over {peer}", ratio, "ratio", target)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.wire", description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="run only this case")
    parser.add_argument("--rounds", type=int, default=3, help="how often to measure everything")
    arguments = parser.parse_args()
    programs = "ip", "ethtool", *applications.PROGRAMS, *openvswitch.PROGRAMS
    missing = [program for program in programs if not shutil.which(program)]
    if missing := missing + ["root"] * bool(os.geteuid()):
        print(f"wire: skipped, since it needs {', '.join(missing)}")
        return
    results = []
    for name in arguments.case or CASES:
        case = CASES[name]
        datapaths = {OURS: case.ours, NFTABLES: nftables.forward, OVS: openvswitch.forward}
        rounds = []
        for number in range(1, arguments.rounds + 1):
            print(f"wire: measuring {name}, round {number} of {arguments.rounds}", flush=True)
            rounds.append({who: _measure(case, forward) for who, forward in datapaths.items()})
        results += _results(name, case, rounds)
    write("wire", results)


if __name__ == "__main__":
    main()
