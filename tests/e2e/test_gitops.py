import contextlib
import json
import os
import subprocess
import time

import pytest
import yaml

from testbed.cluster import constants, control_plane, network
from testbed.cluster.shell import helm, run, wait_for
from testbed.manifests import chain, element, profile, text
from testbed.namespace import leader
from tests.e2e.support.chains import filler, start_web
from tests.e2e.support.hosts import assert_intact
from tests.support.manual import blocks, page

EXAMPLES = constants.CHECKOUT / "examples/gitops"


def lua(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"[{lua(k)}] = {lua(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ", ".join(map(lua, value)) + "}"
    return "nil" if value is None else json.dumps(value)


def health(resource):
    """As Argo CD runs it: with `obj` set, and without Lua's string library."""
    (script,) = yaml.safe_load((EXAMPLES / "argocd/health.yaml").read_text())["data"].values()
    program = f"obj = {lua(resource)}; string = nil\nlocal function check()\n{script}\nend\n"
    program += "local found = check(); print(found.status .. ': ' .. found.message)"
    return run("lua5.1", "-", input=program).stdout.strip()


def test_any_order_no_diff_and_argo_cds_view(space):
    wanted = chain("c", element("a", "late", config={"default": "drop"}))
    wanted["metadata"]["labels"] = {"team": "edge"}

    def apply(*resources, flags=()):
        flags = "--server-side", "--field-manager=gitops", "-o", "json", *flags
        return json.loads(space.kubectl("apply", *flags, "-f", "-", input=text(*resources)).stdout)

    first = apply(wanted)
    assert health(first).startswith("Progressing")
    assert health(space.wait("c", "Stalled")).startswith("Degraded: spec.elements[0].profile")
    apply(profile("late", 0.001))
    assert health(space.wait("c", "Reconciling")).startswith("Progressing: core")
    assert health(ready := space.wait("c")) == "Healthy: packets can flow"

    assert ready["spec"] == first["spec"]
    assert {k for k, v in ready["metadata"].items() if first["metadata"].get(k) != v} == {
        "resourceVersion"
    }
    writers = space.get("chain", "c", "--show-managed-fields")["metadata"]["managedFields"]
    assert {w["manager"]: w.get("subresource") for w in writers} == {
        "gitops": None,
        "coco-sfc": "status",
    }
    flags = "--server-side", "--field-manager=gitops", "-f", "-"
    assert space.kubectl("diff", *flags, input=text(wanted, profile("late", 0.001))).stdout == ""
    assert apply(wanted)["metadata"]["resourceVersion"] == ready["metadata"]["resourceVersion"]
    # An edit still carries the Ready of the version before it.
    assert health(apply(wanted | {"spec": chain("c")["spec"]})).startswith("Progressing")


def test_the_kustomize_example(space):
    folder = EXAMPLES / "kustomize/production"
    flux = yaml.safe_load((EXAMPLES / "flux/chains.yaml").read_text())
    assert constants.CHECKOUT / flux["spec"]["path"] == folder
    commands = blocks(page("gitops.md"), "sh")[0]
    assert "valid: 1 ServiceChain" in space.shell("bash", "-ec", commands).stdout
    replicas = space.wait("edge")["status"]["elements"]
    assert [replica["name"] for replica in replicas] == ["filter", "state", "flows"]
    *_, release = yaml.safe_load_all((EXAMPLES / "flux/operator.yaml").read_text())
    values = json.dumps(release["spec"]["values"])
    rendered = helm("template", constants.CHECKOUT / "charts/coco", "-f", "-", input=values).stdout
    assert "kind: PodDisruptionBudget" in rendered


def test_helm_waits_for_a_chain_and_fails_on_a_stalled_one(space, tmp_path):
    def install(*resources):
        (tmp_path / "templates/chain.yaml").write_text(text(*resources))
        flags = "--install", "--wait", "--timeout=25s", f"--namespace={space.name}"
        return helm("upgrade", "mine", tmp_path, *flags, check=False)

    (tmp_path / "templates").mkdir()
    (tmp_path / "Chart.yaml").write_text("{apiVersion: v2, name: mine, version: 1.0.0}")
    assert install(chain("c", element("a", "p")), profile("p", 0.001)).returncode == 0
    assert health(space.get("chain", "c")).startswith("Healthy")
    failed = install(chain("c", element("a", "gone")))
    assert failed.returncode == 1
    assert "ServiceChain" in failed.stderr
    assert "Failed" in failed.stderr


@pytest.fixture
def registry(tmp_path):
    """On the host's loopback, and by relays on that of each node."""
    port, socket = control_plane.free_port(), tmp_path / "relay"
    storage = {"filesystem": {"rootdirectory": str(tmp_path / "store")}}
    config = {"version": "0.1", "storage": storage, "http": {"addr": f"127.0.0.1:{port}"}}
    (tmp_path / "config.yml").write_text(json.dumps(config))
    listen = f"TCP-LISTEN:{port},bind=127.0.0.1,reuseaddr,fork", f"UNIX-CONNECT:{socket}"
    commands = [
        ("docker-registry", "serve", tmp_path / "config.yml"),
        ("socat", f"UNIX-LISTEN:{socket},fork", f"TCP:127.0.0.1:{port}"),
        *((*network.inside(constants.node_name(n)), "socat", *listen) for n in constants.NODES),
    ]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "start_new_session": True}
    with contextlib.ExitStack() as stack:
        for command in commands:
            process = stack.enter_context(subprocess.Popen(command, **quiet))
            stack.callback(os.killpg, process.pid, 9)
        yield f"127.0.0.1:{port}/team"


def follow_upgrade(space, old):
    """Waits until those pods are gone. Returns the most that were missing or extra at once."""
    counts = []

    def done():
        pods = space.items("pods")
        serving = [p for p in pods if p["status"].get("phase") == "Running"]
        counts.append(max(len(pods) - len(old), len(old) - len(serving)))
        return len(serving) == len(old) and old.isdisjoint(p["metadata"]["uid"] for p in pods)

    wait_for("all cores to be replaced", done, 240)
    space.wait("web")
    return max(counts)


@pytest.mark.timeout(900)
def test_a_release_is_installed_from_its_registry_under_traffic(
    registry, settings, space, hosts, note
):
    def upgrade(*flags):
        old, started = {uid for uid, _ in space.pods().values()}, time.monotonic()
        source = f"oci://{registry}/charts/coco", "--version=9.9.9", "--plain-http"
        options = "-n", constants.NAMESPACE, "--reset-values", "--force-conflicts", "--wait"
        helm("upgrade", constants.RELEASE, *source, *options, *flags)
        assert follow_upgrade(space, old) == 1
        return time.monotonic() - started

    run("make", "-C", constants.CHECKOUT, "release", f"REGISTRY={registry}", "VERSION=9.9.9")
    start_web(space, hosts)
    pings, transfer = hosts.begin_pings(), hosts.begin_transfer(megabytes=500, rate=0.2)
    note("upgrade of two cores: done", upgrade())
    lost, silence = pings.end()
    note("upgrade: longest silence", silence)
    assert lost == 0
    assert_intact(hosts.end_transfer(transfer))
    assert space.metric("coco_element_events_total", event="flows_adopted") > 0
    images = {pod["spec"]["containers"][0]["image"] for pod in (*space.items("pods"), leader())}
    assert images == {f"{registry}/coco-sfc:9.9.9"}

    space.apply(filler())
    space.wait("filler")
    pings = hosts.begin_pings()
    note("upgrade of three cores, no CPU free: done", upgrade("--set=coreMemoryMiB=500"))
    note("upgrade, no CPU free: longest silence", pings.end()[1])
