"""Load rises and falls under TCP transfers. The profiles make a few MB/s fill a core."""

import json

import pytest

from testbed.cluster import lifecycle
from testbed.cluster.shell import wait_for
from testbed.manifests import chain, element, profile, resource
from testbed.namespace import condition, operator_metrics
from tests.e2e.support.hosts import PORTS, assert_intact

# One transfer is this many MB/s in each direction.
RATE = 0.175
PAUSE = "coco-sfc.io/scaling-paused"


@pytest.fixture(scope="module", autouse=True)
def _short_quiet_period(image_tag):
    # Nothing listens there, so all of this also shows scaling with Prometheus down.
    values = "scaling.quietSeconds=6,scaling.cooldownSeconds=2,prometheus.url=http://127.0.0.1:9"
    lifecycle.install(image_tag, f"--set={values},scaling.trustProfiles=true")
    yield
    lifecycle.install(image_tag)


def transfers(hosts, count):
    return [hosts.begin_transfer(megabytes=500, rate=RATE) for _ in range(count)]


def finish(hosts, running):
    for transfer in running:
        assert_intact(hosts.end_transfer(transfer))


def cores(space, name):
    return {e["core"] for e in space.get("chain", "web")["status"]["elements"] if e["name"] == name}


def passes():
    return operator_metrics()["coco_operator_pass_seconds_count"]


def lost(space):
    return space.metric("coco_drops_total") - space.metric("coco_drops_total", reason="no_remote")


def test_push_aside_then_scale_out_then_scale_in(space, hosts):
    elements = element("filter", "filter"), element("log", "log"), element("ids", "ids")
    web = chain("web", *elements, throughput="2MB/s", **PORTS)
    web["metadata"]["annotations"] = {PAUSE: "true"}
    # A dear filter gets a core to itself, and keeps it when it turns cheap.
    space.apply(
        profile("filter", 0.3),
        profile("log", 0.19, "logger"),
        profile("ids", 0.19, "analyzer"),
        web,
    )
    hosts.connect(space.wait("web"))
    space.apply(profile("filter", 0.02))
    wait_for("the edit", lambda: space.wait("web")["status"]["elements"][0]["cpuLimit"] == "40m")
    first, pods = space.wait("web", "Scalable", "False", "Paused"), space.pods()
    assert cores(space, "log") == cores(space, "ids") != cores(space, "filter")
    assert "straight from the cores" in space.event("web", "PrometheusDown")["message"]

    running = transfers(hosts, 8)
    wait_for(
        "a higher limit", lambda: space.wait("web")["status"]["elements"][2]["cpuLimit"] > "500m"
    )
    goal = passes() + 20  # Each of them could have moved an element, but for the pause.
    wait_for("more passes", lambda: passes() >= goal)
    assert cores(space, "log") == cores(space, "ids")
    space.kubectl("annotate", "chain", "web", f"{PAUSE}-")
    assert "Pushed web/log to" in space.event("web", "PushAside")["message"]
    wait_for("the move", lambda: cores(space, "log") == cores(space, "filter"))
    assert space.pods() == pods

    running += transfers(hosts, 5)
    assert "Push-aside was not possible" in space.event("web", "ScaleOut")["message"]
    wait_for("three cores", lambda: space.wait("web")["status"]["cores"] == 3)
    wait_for("flows to move", lambda: space.metric("coco_link_up") == 6)
    assert lost(space) == 0

    finish(hosts, running[1:])
    wait_for("the core to be given back", lambda: space.pods() == pods)
    wait_for("the first placement", lambda: cores(space, "log") == cores(space, "ids"))
    assert "The peak of the last 6 s" in space.event("web", "ScaleIn")["message"]
    finish(hosts, running[:1])
    assert lost(space) == 0
    last = space.get("chain", "web")
    assert (last["spec"], last["metadata"]["generation"]) == (first["spec"], 1)
    assert condition(last, "Scalable") == {}


def test_status_tells_when_there_is_no_core_to_be_had(space, hosts):
    """Another chain holds two of the nodes' three CPUs."""
    quota = resource("ResourceQuota", "cores", {"hard": {"pods": "3"}}) | {"apiVersion": "v1"}
    other = chain("other", element("a", "p"), element("b", "p"))
    space.apply(quota, profile("p", 0.75), other, chain("web", element("a", "p"), **PORTS))
    space.wait("other")
    hosts.connect(space.wait("web"))
    running = transfers(hosts, 6)
    limited = space.wait("web", "Scalable", "False", "BudgetExhausted")
    assert "all 3 cores" in condition(limited, "Scalable")["message"]

    space.kubectl("delete", "quota", "cores")
    wait_for("a pod that cannot be scheduled", lambda: len(space.pods()) > 3)
    assert condition(space.get("chain", "web"), "Ready")["status"] == "True"
    limited = space.wait("web", "Scalable", "False", "CoreUnavailable")
    assert "Insufficient cpu" in space.event("web", "ScalingCalledOff")["message"]
    wait_for("the pending pod to go", lambda: len(space.pods()) == 3)
    finish(hosts, running)


def test_a_shared_cores_quota_follows_the_load_with_no_restart(space, hosts):
    web = chain("web", element("a", "p"), throughput="250kB/s", cpuPolicy="Shared", **PORTS)
    space.apply(profile("p", 0.2), web)
    hosts.connect(space.wait("web"))
    before, (pod,) = space.pods(), space.items("pods")
    name = pod["metadata"]["name"]

    def quota():
        file = "/sys/fs/cgroup/cpu/cpu.cfs_quota_us"
        return int(space.kubectl("exec", name, "--", "cat", file).stdout) / 100_000

    def request():
        status = space.get("pod", name)["status"]["containerStatuses"][0]
        return int(status["resources"]["requests"]["cpu"].removesuffix("m"))

    wait_for("a small quota", lambda: quota() <= 0.3)
    running = transfers(hosts, 5)
    wait_for("a large quota", lambda: quota() >= 0.7 and request() >= 350)
    finish(hosts, running)
    wait_for("a small quota", lambda: quota() <= 0.3 and request() < 150)

    node = json.loads(space.kubectl("get", "pods", "-A", "-o", "json").stdout)["items"]
    others = [p for p in node if p["spec"].get("nodeName") == pod["spec"]["nodeName"]]
    asked = [p["spec"]["containers"][0]["resources"].get("requests", {}) for p in others]
    free = 1000 - sum(int(requests.get("cpu", "0").removesuffix("m")) for requests in asked)
    container = {key: pod["spec"]["containers"][0][key] for key in ("image", "securityContext")}
    container |= {"name": "filler", "command": ["sleep", "600"], "imagePullPolicy": "Never"}
    container["resources"] = {"requests": {"cpu": f"{free - 20}m"}}
    spec = {key: pod["spec"][key] for key in ("nodeName", "securityContext")}
    spec |= {"containers": [container], "terminationGracePeriodSeconds": 0}
    space.apply(resource("Pod", "filler", spec) | {"apiVersion": "v1"})
    space.kubectl("wait", "--for=condition=Ready", "pod/filler")
    running = transfers(hosts, 5)
    space.wait("web", "Resized", "False", "Deferred")
    wait_for("the limit to rise all the same", lambda: quota() >= 0.7)
    assert request() < 200
    space.kubectl("delete", "pod", "filler")
    wait_for("the request to follow", lambda: request() >= 350)
    wait_for("the condition to go", lambda: not condition(space.get("chain", "web"), "Resized"))
    finish(hosts, running)
    assert space.pods() == before
