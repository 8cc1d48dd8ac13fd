"""Measures attaching pods: what many cost a packet, how soon one is attached, and the agent."""

import contextlib
import json
import resource
import signal
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path
from statistics import median

from benchmarks.support.results import result, write
from coco_elements.protocol.plan import ChainPlan
from testbed.cluster import constants, lifecycle
from testbed.cluster.shell import wait_for
from testbed.cores import CoreGroup, element, route
from testbed.namespace import AGENT, Namespace, operator
from testbed.packets import frame
from testbed.stand_in_pods import StandInPods
from testbed.workloads import SELECTED, Workloads, container, firewall, pod, pods_chain

FEW, MANY, FLOWS, BURST, BURSTS, ROUNDS = 10, 1000, 1000, 100, 500, 7
TRIALS, IDLE_PODS, IDLE_SECONDS = 7, 50, 120
NODE = constants.node_name(1)


def _seconds_per_packet(group, stand_ins, chain, attached, sending):
    """The pods take turns. The core is paused during a burst, so that waking up hides no cost."""
    group.push(chain, pods={"c": attached})
    datagrams = [
        (
            stand_ins.socket(p),
            stand_ins.datagram(p, frame(str(p.address), sport=n, payload=bytes(458))),
        )
        for n, p in enumerate(islice(cycle(attached[:sending]), FLOWS), 1024)
    ]
    core = group["a"].process
    turns, before = cycle(datagrams), group["a"].report()
    for _ in range(BURSTS):
        burst = list(islice(turns, BURST))
        core.send_signal(signal.SIGSTOP)
        for sender, datagram in burst:
            sender.sendto(*datagram)
        core.send_signal(signal.SIGCONT)
        for sender, _ in burst:
            sender.recv(1024)
    return (group["a"].report().cpu_seconds - before.cpu_seconds) / (BURST * BURSTS)


def _many_pods():
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with (
        tempfile.TemporaryDirectory() as folder,
        CoreGroup(Path(folder), "a") as group,
        contextlib.closing(StandInPods()) as stand_ins,
    ):
        works = (
            stand_ins.ingress,
            element("w", "firewall"),
            element("l", "logger"),
            stand_ins.egress,
        )
        chain = ChainPlan(name="c", route=route(1, *((work, "a") for work in works)))
        attached = [stand_ins.pod(number) for number in range(MANY)]
        cases = (attached[:FEW], FEW), (attached, FEW), (attached, MANY)
        costs = [
            [_seconds_per_packet(group, stand_ins, chain, *case) for case in cases]
            for _ in range(ROUNDS)
        ]
    yield result("cost of a packet with 10 pods", median(cost[0] for cost in costs) * 1e6, "us")
    for case, name in ((1, "1,000 pods, of which 10 send"), (2, "1,000 pods that all send")):
        ratios = [cost[case] / cost[0] for cost in costs]
        yield result(f"{name}, over 10 pods", median(ratios), "ratio", "<= 1")
        yield result("the same, least", min(ratios), "ratio")
        yield result("the same, most", max(ratios), "ratio")


def _label_to_steered(space, pods, peer):
    """The pod's datagrams stop getting answers once the firewall has them."""
    watcher = pods.begin("plain", "blocked_at", peer)
    started = time.time()
    space.kubectl("label", "pod", "plain", "app=shop")
    seconds = pods.end(watcher) - started
    space.kubectl("label", "pod", "plain", "app-")
    wait_for("the pod to be detached", lambda: pods.devices("plain") == ["eth0", "lo"])
    return seconds


def _start(space, pods, labels):
    clock = container("main", command=["sh", "-c", "date +%s.%N; exec sleep 600"])
    started = time.time()
    space.apply(pod("timed", labels, clock, nodeName=NODE))
    seconds = float(wait_for("the pod to start", lambda: pods.log("timed"))) - started
    space.kubectl("delete", "pod", "timed")
    return seconds


def _agent_use():
    """Returns the CPU seconds and the resident MiB of the node's agent."""
    selectors = "-l", AGENT, f"--field-selector=spec.nodeName={NODE}"
    (agent,) = json.loads(operator("get", "pods", *selectors, "-o", "json"))["items"]
    group = "/sys/fs/cgroup/cpuacct"
    script = f"cat {group}/cpuacct.usage /proc/$(head -1 {group}/cgroup.procs)/status"
    shown = operator("exec", agent["metadata"]["name"], "--", "sh", "-c", script)
    return int(shown.split()[0]) / 1e9, int(shown.partition("VmHWM:")[2].split()[0]) / 1024


def _in_the_cluster():
    lifecycle.load_workload_images()
    with Namespace() as space:
        pods = Workloads(space)
        pods.wait_for_gates()
        space.apply(pods_chain(firewall(default="drop")))
        space.wait("shop")
        epoch = space.epoch("shop")
        _, peer = pods.start(pod("plain", nodeName=NODE), pod("peer"))
        delays = [_label_to_steered(space, pods, peer) for _ in range(TRIALS)]
        yield result("from a label to steered traffic, median", median(delays), "s", "< 1")
        yield result("the same, most", max(delays), "s")
        later = [_start(space, pods, SELECTED) - _start(space, pods, {}) for _ in range(TRIALS)]
        yield result("a gated pod starts later by, median", median(later), "s", "< 2")
        yield result("the same, most", max(later), "s")

        names, idle = (
            [f"idle-{n}" for n in range(IDLE_PODS)],
            container("main", command=["sleep", "1d"]),
        )
        space.apply(*(pod(name, SELECTED, idle, nodeName=NODE) for name in names))
        space.kubectl("wait", "--for=condition=Ready", "pods", "-lapp=shop", "--timeout=10m")
        pods.attached(*names)
        (before, _), since = _agent_use(), time.monotonic()
        time.sleep(IDLE_SECONDS)
        after, memory = _agent_use()
        yield result(
            "agent, idle with 50 pods",
            (after - before) / (time.monotonic() - since),
            "CPUs",
            "< 0.01",
        )
        yield result("agent's peak memory", memory, "MiB", "< 100")
        yield result("change of the route's epoch", space.epoch("shop") - epoch, "epochs", "== 0")


def main():
    results = list(_many_pods())
    if constants.KUBECONFIG.exists():
        results += _in_the_cluster()
    else:
        print("attach: the rest is skipped, since it needs `make cluster`")
    write("attach", results)


if __name__ == "__main__":
    main()
