"""The operator is killed, deposed and cut off from the API, with traffic flowing."""

import base64
import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from testbed.cluster import constants, control_plane, credentials, images, lifecycle, network, node
from testbed.cluster.daemons import stop_daemon
from testbed.cluster.shell import helm, kubectl, run, wait_for
from testbed.manifests import chain
from testbed.namespace import (
    MANAGED_KINDS,
    Namespace,
    leader,
    lease,
    operator,
    operator_down,
    operator_metrics,
    operator_pod_names,
    operator_pods,
)
from tests.e2e.support.chains import pod_with, start_web, web
from tests.e2e.support.hosts import assert_intact

IN_FABRIC = *network.inside(constants.FABRIC), sys.executable
PUSH = """
import http.client, sys
core = http.client.HTTPConnection(sys.argv[1], 9400)
headers = {"Authorization": "Bearer " + input(), "Coco-Term": sys.argv[3]}
core.request("PUT", "/plan", '{"plan": {"core": "%s"}}' % sys.argv[2], headers)
print(core.getresponse().status)
"""
METRICS = """
import http.client, sys
operator = http.client.HTTPConnection(sys.argv[1], 8080)
operator.request("GET", "/metrics")
print(operator.getresponse().read().decode())
"""


def leads(address):
    """Asks the operator's pod itself, which needs no API server."""
    return "coco_operator_leader 1.0" in run(*IN_FABRIC, "-c", METRICS, address).stdout


def term():
    return lease()["metadata"]["annotations"]["coco-sfc.io/term"]


def edit(space, action):
    """Returns the seconds until it has taken effect."""
    started = time.monotonic()
    space.apply(web(action))
    space.wait("web")
    return time.monotonic() - started


def test_a_killed_operator_returns_and_changes_nothing(space, hosts, note):
    start_web(space, hosts)
    before = space.pods(), space.layout(), space.get("chain", "web")["status"]
    pings, old, started = hosts.begin_pings(), term(), time.monotonic()
    node.signal_container(leader(), "KILL")
    wait_for("a new term", lambda: term() != old)
    note("operator killed: leads again", time.monotonic() - started)
    wait_for("its pod", lambda: leader()["status"]["containerStatuses"][0]["ready"])
    wait_for("some passes", lambda: operator_metrics()["coco_operator_pass_seconds_count"] > 8)
    assert (space.pods(), space.layout(), space.get("chain", "web")["status"]) == before
    assert pings.end()[0] == 0


@pytest.mark.soak
def test_a_standby_takes_over_and_the_deposed_leader_is_refused(settings, space, hosts, note):
    settings("--set=replicas=2")
    start_web(space, hosts)
    assert len(operator_pods()) == 2
    first, old, pings, started = leader(), term(), hosts.begin_pings(), time.monotonic()
    node.signal_container(first, "STOP")
    try:
        wait_for("a new term", lambda: term() != old)
        note("leader frozen: the standby leads", time.monotonic() - started)
        assert leader()["metadata"]["name"] != first["metadata"]["name"]
        edit(space, "allow")
    finally:
        node.signal_container(first, "CONT")
    layout, pod = space.layout(), pod_with(space, "filter")
    token = base64.b64decode(space.items("secrets")[0]["data"]["token"]).decode()
    core = pod["status"]["podIP"], pod["metadata"]["name"]
    assert run(*IN_FABRIC, "-c", PUSH, *core, old, input=token).stdout == "409\n"
    wait_for("it to see", lambda: "no longer leads" in operator("logs", first["metadata"]["name"]))
    assert_intact(hosts.transfer(23))
    assert space.layout() == layout

    second, old, started = leader(), term(), time.monotonic()
    operator("delete", "pod", second["metadata"]["name"], "--wait=false")
    wait_for("a new term", lambda: term() != old)
    note("leader's pod deleted: another leads", time.monotonic() - started)
    assert pings.end()[0] == 0


@pytest.mark.soak
def test_the_api_server_restarts(space, hosts, note):
    start_web(space, hosts)
    pods, pings, address = space.pods(), hosts.begin_pings(), leader()["status"]["podIP"]
    assert leads(address)
    stop_daemon("kube-apiserver")
    try:
        wait_for("the leader to give up its Lease", lambda: not leads(address))
    finally:
        control_plane.start_api_server()
        wait_for("the API server", control_plane.is_ready)
    note("API server restarts: an edit takes effect", edit(space, "allow"))
    assert_intact(hosts.transfer(23))
    assert (space.pods(), pings.end()[0]) == (pods, 0)


class Outside(contextlib.ExitStack):
    """The operator as a process in the fabric, with its own rights, behind a faulty proxy."""

    def __init__(self, folder, image_tag):
        super().__init__()
        self._folder, self._image = folder, f"{images.REPOSITORY}:{image_tag}"
        self.order("")
        (folder / "token").write_text(operator("create", "token", "coco-operator"))
        config = json.loads(constants.KUBECONFIG.read_text())
        config["clusters"][0]["cluster"] = {"server": "http://127.0.0.1:8001"}
        config["users"][0]["user"] = {"token": "the proxy has it"}
        (folder / "kubeconfig").write_text(json.dumps(config))
        self.enter_context(operator_down())
        server = f"https://{constants.GATEWAY}:6443", credentials.PKI / "ca.crt"
        script = Path(__file__).parent / "support/faulty_api.py"
        files = "token", "order", "counts"
        self._start(script, "8001", *server, *files, stdout=subprocess.PIPE).stdout.readline()
        self.start()

    def _start(self, *words, **options):
        process = self.enter_context(
            subprocess.Popen([*IN_FABRIC, *words], cwd=self._folder, **options)
        )
        self.callback(process.kill)
        return process

    def start(self):
        flags = f"--image={self._image}", "--image-pull-policy=Never", "--identity=outside"
        variables = os.environ | {"KUBECONFIG": str(self._folder / "kubeconfig")}
        variables.pop("KUBERNETES_SERVICE_HOST", None)
        self.process = self._start("-m", "coco", "operator", *flags, env=variables)

    def order(self, text):
        (self._folder / "next").write_text(text)
        (self._folder / "next").replace(self._folder / "order")

    def count(self, name):
        return json.loads((self._folder / "counts").read_text())[name]


@pytest.fixture
def outside(tmp_path, image_tag):
    with Outside(tmp_path, image_tag) as running:
        yield running
        running.process.terminate()
        assert running.process.wait(30) == 0
        assert not lease()["spec"].get("holderIdentity")


@pytest.mark.soak
def test_api_errors_and_a_stalled_watch_are_outlived(outside, space, hosts, note):
    start_web(space, hosts)
    pods, pings = space.pods(), hosts.begin_pings()
    for fault, action in zip(
        ("401", "409", "429", "500", "503", "stall"), ["allow", "drop"] * 3, strict=True
    ):
        outside.order(fault)
        wait_for("the watches to fall silent", lambda: not outside.count("watches"))
        space.apply(web(action))
        if fault != "stall":
            goal = outside.count("lease_refusals") + 2
            wait_for("refusals", lambda goal=goal: outside.count("lease_refusals") >= goal)
            edited = space.get("chain", "web")
            assert edited["status"]["observedGeneration"] < edited["metadata"]["generation"]
            outside.order("")
        note(f"API {fault}: an edit takes effect", edit(space, action))
        assert outside.process.poll() is None
    outside.order("")
    assert (space.pods(), pings.end()[0]) == (pods, 0)


def test_an_operator_killed_in_a_handover_leaves_it_to_the_next(outside, space, hosts, note):
    """It dies once the handover is stored and no core knows, then once the cores have done it."""
    start_web(space, hosts)
    pods, pings = space.pods(), hosts.begin_pings()
    outside.order("freeze 1")
    space.apply(web("allow"))
    wait_for("the handover", lambda: space.layout()["chains"]["web"]["previous"])
    route = space.layout()["chains"]["web"]["live"]["route"]
    outside.process.kill()
    assert hosts.transfer(23) == ["closed"]
    outside.order("")
    outside.start()
    started = time.monotonic()
    wait_for("the cores to finish", lambda: hosts.transfer(23) != ["closed"])
    space.wait("web")
    note("operator killed in a handover: finished after its start", time.monotonic() - started)
    wait_for("its end to be stored", lambda: not space.layout()["chains"]["web"]["previous"])
    assert space.layout()["chains"]["web"]["live"]["route"] == route

    outside.order("freeze 2")
    space.apply(web("drop"))
    wait_for("the cores to finish", lambda: hosts.transfer(23) == ["closed"])
    outside.process.kill()
    outside.order("")
    outside.start()
    space.wait("web")
    assert space.layout()["chains"]["web"]["live"]["route"]["epoch"] == route["epoch"] + 1
    assert (space.pods(), pings.end()[0]) == (pods, 0)


def test_nothing_hangs_with_the_operator_down(space, hosts, image_tag, note):
    start_web(space, hosts)
    doomed = Namespace()
    doomed.apply(chain("c"))
    doomed.wait("c")
    pods, pings = space.pods(), hosts.begin_pings()
    try:
        operator("scale", "deployment/coco-operator", "--replicas=0")
        wait_for("the operator to stop", lambda: not operator_pod_names())
        started = time.monotonic()
        kubectl("delete", "namespace", doomed.name, "--timeout=90s")
        note("namespace deleted, operator down: gone", time.monotonic() - started)
        started = time.monotonic()
        helm("uninstall", constants.RELEASE, "-n", constants.NAMESPACE, "--wait", "--timeout=60s")
        note("chart uninstalled, operator down: gone", time.monotonic() - started)
        assert (space.pods(), pings.end()[0]) == (pods, 0)
        space.kubectl("delete", "chains", "--all", "--timeout=20s")
        wait_for("everything to go", lambda: not space.items(MANAGED_KINDS))
    finally:
        lifecycle.install(image_tag)


@pytest.mark.soak
def test_twenty_rounds_leak_nothing(space):
    def settle():
        wait_for("everything to go", lambda: not space.items(MANAGED_KINDS))
        wait_for("its series to go", lambda: not any(space.name in s for s in operator_metrics()))
        return operator_metrics()

    for number in range(20):
        space.apply(chain("c", cpuPolicy="Shared", throughput=f"{number + 1}MB/s"))
        # Every other one is deleted while its pod is starting.
        space.wait("c", *(() if number % 2 else ("Reconciling",)))
        space.kubectl("delete", "chain", "c")
        if number == 1:
            early = settle()
    late = settle()
    assert late["process_start_time_seconds"] == early["process_start_time_seconds"]
    # Idle connections are kept for a while.
    most = early["process_open_fds"] + 2
    wait_for("sockets to close", lambda: operator_metrics()["process_open_fds"] <= most, 60)
