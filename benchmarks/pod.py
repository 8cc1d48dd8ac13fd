"""Measures a core pod in the test cluster: its time to Ready, its idle CPU and its memory."""

import time

from benchmarks.support.results import result, write
from benchmarks.support.traffic import typical_configs
from testbed.cluster import constants
from testbed.cluster.shell import wait_for
from testbed.manifests import chain, element
from testbed.namespace import Namespace

STARTS, IDLE_SECONDS, FLOWS = 3, 20, 100_000


def _chain(**ports):
    configs, kinds = typical_configs(), ("classifier", "nat", "logger")
    return chain("c", *(element(k, k, config=configs[k]) for k in kinds), **ports)


def _start(namespace):
    """Returns the seconds from `kubectl apply` to Ready, including the operator and scheduler."""
    namespace.kubectl("delete", "chains", "--all")
    wait_for("the pods to go", lambda: not namespace.items("pods"))
    started = time.monotonic()
    namespace.apply(_chain())
    namespace.kubectl("wait", "--for=condition=Ready", "chain/c", "--timeout=60s")
    return time.monotonic() - started


def main():
    if not constants.KUBECONFIG.exists():
        print("pod: skipped, since it needs `make cluster`")
        return
    with Namespace() as namespace:
        starts = [_start(namespace) for _ in range(STARTS)]
        before, since = namespace.metric("coco_core_cpu_seconds_total"), time.monotonic()
        time.sleep(IDLE_SECONDS)
        idle = (namespace.metric("coco_core_cpu_seconds_total") - before) / (
            time.monotonic() - since
        )
        generator = {"generator": {"rate": "200kpps", "flows": FLOWS}}
        namespace.apply(_chain(ingress=generator, egress={"sink": {}}))
        wait_for(
            "every flow", lambda: namespace.metric("coco_chain_packets_out_total") > 20 * FLOWS
        )
        (pod,) = namespace.pods()
        status = namespace.kubectl("exec", pod, "--", "cat", "/proc/1/status").stdout
        peak = int(status.partition("VmHWM:")[2].split()[0]) / 1024
    write(
        "pod",
        [
            result("from apply to Ready, most", max(starts), "s", "< 5"),
            result("idle", idle, "CPUs", "< 0.02"),
            result("peak memory with 100,000 flows", peak, "MiB", "< 400"),
        ],
    )


if __name__ == "__main__":
    main()
