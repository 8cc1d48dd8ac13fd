"""Shows the result of `coco plan` as JSON, as tables or as SVG."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from coco.cli.views import chain_graph, terminal
from coco.manifests.resolve import Chain
from coco.placement import affinity, local_links
from coco.placement.placer import Placement
from coco.placement.problem import Core, PlacementProblem, members


class PlanReport:
    """Collects the placements of several namespaces, and numbers their cores."""

    def __init__(self, delay_seconds: float) -> None:
        self._delay = delay_seconds
        self._placements: list[Placement] = []
        self._cores: list[dict[str, Any]] = []
        self._hops: list[dict[str, Any]] = []
        self._routes: list[chain_graph.Route] = []

    def add(
        self, namespace: str, chains: Iterable[Chain], problem: PlacementProblem, found: Placement
    ) -> None:
        pods = affinity.pod_of_each_node(problem, found.cores)
        graph, on, names = (
            local_links.at_real_cost(problem, pods).graph,
            members(found.cores),
            dict[Core, str](),
        )
        self._placements.append(found)
        for pod in affinity.pods(problem, found.cores):
            nodes = [graph.nodes[i] for i in sorted(i for core in pod for i in on[core])]
            names |= dict.fromkeys(pod, name := f"core-{len(self._cores) + 1}")
            core = {
                "name": name,
                "namespace": namespace,
                "cpus": nodes[0].pool.cpus,
                "load": round(sum(graph.load(on[core]) for core in pod), 6),
                "elements": [node.instance for node in nodes if not node.is_port],
                "ports": [node.instance for node in nodes if node.is_port],
            }
            self._cores.append(core)
        replica_boxes = [
            chain_graph.ReplicaBox(names[core], node.instance, node.is_port)
            for node, core in zip(graph.nodes, found.cores, strict=True)
        ]
        for edge in graph.crossing(found.cores):
            start, end = (replica_boxes[i] for i in edge[:2][:: -1 if edge.backward else 1])
            hop = {"from": start.label, "to": end.label, "fromCore": start.row, "toCore": end.row}
            delayed = self._delayed(edge.mbps)
            self._hops.append(hop | {"MBps": round(edge.mbps, 6), "delayedBytes": delayed})
        replicas: dict[tuple[str, str], dict[chain_graph.ReplicaBox, None]] = defaultdict(dict)
        for node, replica_box in zip(graph.nodes, replica_boxes, strict=True):
            for flow_slice in node.slices:
                replicas[flow_slice.chain, node.step][replica_box] = None
        for chain in sorted(chains, key=lambda chain: chain.name):
            steps = [list(replicas[chain.name, step.name]) for step in chain.steps]
            self._routes.append(chain_graph.Route(chain.name, [step for step in steps if step]))

    def as_json(self) -> dict[str, Any]:
        crossing = round(math.fsum(found.crossing for found in self._placements), 6)
        return {
            "cores": self._cores,
            "hops": self._hops,
            "crossingMBps": crossing,
            "delayedBytes": self._delayed(crossing),
            "lowerBoundMBps": round(math.fsum(found.lower_bound for found in self._placements), 6),
            "optimal": all(found.optimal for found in self._placements),
        }

    def as_svg(self) -> str:
        core_rows = [
            chain_graph.CoreRow(core["name"], f"{core['namespace']}, {_load(core)}", _fill(core))
            for core in self._cores
        ]
        return chain_graph.draw(self._summary(), core_rows, self._routes)

    def print_tables(self) -> None:
        rows: list[Sequence[str]] = [
            (c["name"], c["namespace"], _load(c), ", ".join(c["elements"]), ", ".join(c["ports"]))
            for c in self._cores
        ]
        terminal.print_table(("CORE", "NAMESPACE", ">LOAD", "ELEMENTS", "PORTS"), rows)
        if self._hops:
            rows = [
                (
                    f"{hop['from']} -> {hop['to']}",
                    f"{hop['fromCore']} -> {hop['toCore']}",
                    f"{hop['MBps']:,.1f}",
                    f"{hop['delayedBytes']:,}",
                )
                for hop in self._hops
            ]
            print()
            terminal.print_table(("HOP", "CORES", ">MB/S", ">DELAYED BYTES"), rows)
        delayed = self.as_json()["delayedBytes"]
        print(f"\n{self._summary()}: {delayed:,} delayed bytes at {self._delay * 1000:g} ms a hop")

    def _delayed(self, mbps: float) -> int:
        """Returns the delayed bytes of this traffic, by the paper's equation 1."""
        return round(mbps * 1e6 * self._delay)

    def _summary(self) -> str:
        plan = self.as_json()
        bound = f"the optimum is at least {plan['lowerBoundMBps']:.8g} MB/s"
        sure = "optimal" if plan["optimal"] else bound
        return f"{plan['crossingMBps']:.8g} MB/s cross cores ({sure})"


def _fill(core: dict[str, Any]) -> float:
    return float(core["load"] / core["cpus"])


def _load(core: dict[str, Any]) -> str:
    return f"{_fill(core):.0%}" + (f" of {core['cpus']} CPUs" if core["cpus"] > 1 else "")
