"""The chain that most cluster tests run. At 40 MB/s it takes two cores, and at 10 one."""

from testbed.manifests import chain, element, profile
from tests.e2e.support.hosts import PORTS

PROFILES = profile("filter", 0.01), profile("ids", 0.01, "analyzer")
TRAFFIC = {"ingress": {"generator": {"rate": "1kpps"}}, "egress": {"sink": {}}}


def web(action="drop", throughput="40MB/s", **more):
    rules = [{"action": action, "protocol": "tcp", "dstPorts": 23}]
    elements = element("filter", "filter", config={"rules": rules}), element("ids", "ids")
    return chain("web", *elements, element("log", "logger"), throughput=throughput, **PORTS | more)


def start_web(space, hosts, *others):
    space.apply(*PROFILES, web(), *others)
    hosts.connect(space.wait("web"))
    for other in others:
        space.wait(other["metadata"]["name"])


def filler():
    """Takes the last of the three CPUs that the nodes have for cores."""
    return chain("filler", nodeSelector={"kubernetes.io/os": "linux"})


def pod_with(space, name):
    replicas = space.get("chain", "web")["status"]["elements"]
    return space.get("pod", next(r["core"] for r in replicas if r["name"] == name))
