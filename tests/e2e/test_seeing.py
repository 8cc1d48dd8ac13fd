"""The kubectl plug-in, and the chart's monitoring against a real Prometheus."""

import json
import re
import subprocess
import sys
from xml.etree import ElementTree

import pytest
import yaml

from testbed.cluster import constants, network
from testbed.cluster.shell import helm, kubectl, run, wait_for
from testbed.manifests import chain, element

DEMO = constants.CHECKOUT / "examples/demo.yaml"
ASK = """
import http.client, sys, urllib.parse
server = http.client.HTTPConnection("127.0.0.1", 9090)
server.request("GET", "/api/v1/query?" + urllib.parse.urlencode({"query": sys.argv[1]}))
print(server.getresponse().read().decode())
"""


def test_the_workflows_main_job(space):
    workflow = yaml.safe_load((constants.CHECKOUT / ".github/workflows/kind.yaml").read_text())
    commands = [step.get("run") for step in workflow["jobs"]["main-job"]["steps"]]
    shown = space.shell(commands[commands.index("make kind") + 1]).stdout
    assert "packets a second leave the chain" in shown


def test_status_top_and_graph(space):
    def coco(*words, **options):
        return space.shell("kubectl", "coco", *words, **options)

    space.kubectl("apply", "-f", DEMO)
    space.apply(chain("lost", element("a", "gone")))
    replicas = space.wait("demo")["status"]["elements"]
    space.wait("lost", "Stalled")
    shown = coco("status").stdout
    assert f"{space.name}/demo (100MB/s): Ready" in shown
    assert "lost (1MB/s): not Ready: ProfileNotFound: spec.elements[0].profile: there is" in shown
    for replica in replicas:
        cells = (replica[key] for key in ("name", "core", "node", "cpus"))
        assert re.search(" +".join(cells), shown)
    assert "no ServiceChain" in coco("-n", "default", "status").stdout
    everywhere = json.loads(coco("status", "-n", "default", "-A", "-o", "json").stdout)["chains"]
    assert [(c["name"], c["ready"]) for c in everywhere] == [("demo", True), ("lost", False)]
    assert "lost" not in coco("status", "demo", "--context", "coco").stdout
    for words, message in (("--context=other", "other"), ("nope", "no ServiceChain nope")):
        failed = coco("status", words, check=False)
        assert failed.returncode == 1
        assert message in failed.stderr

    cores = json.loads(coco("top", "-o", "json").stdout)["cores"]
    stages = {stage["name"]: stage for core in cores for stage in core["stages"]}
    assert {core["name"] for core in cores} == space.pods().keys()
    assert stages["filter"]["dropsPerSecond"]["denied"] == pytest.approx(
        stages["filter"]["pps"] * 16 / 1024, rel=0.2
    )
    assert stages["filter"]["MBps"] == pytest.approx(stages["filter"]["pps"] * 512e-6)
    assert stages["ids"]["pps"] > 0
    assert int(stages["ids"]["cpuLimit"][:-1]) >= 500
    assert re.search(r"demo +filter .* denied [0-9]", coco("top", "--interval=0.2").stdout)

    texts = {node.text for node in ElementTree.fromstring(coco("graph").stdout).iter()}
    assert {"demo/filter", "demo/ids", *space.pods()} <= texts


def scrape_job(monitor, endpoint):
    """Finds a PodMonitor's targets, as Debian's Prometheus cannot: it has no Kubernetes client."""
    labels = ",".join(map("=".join, monitor["spec"]["selector"]["matchLabels"].items()))
    everywhere = monitor["spec"].get("namespaceSelector", {}).get("any")
    scope = "-A" if everywhere else f"--namespace={monitor['metadata']['namespace']}"
    targets = [
        {
            "targets": [f"{pod['status']['podIP']}:{port['containerPort']}"],
            "labels": {"namespace": pod["metadata"]["namespace"]},
        }
        for pod in json.loads(kubectl("get", "pods", scope, "-l", labels, "-ojson").stdout)["items"]
        for port in pod["spec"]["containers"][0]["ports"]
        if port["name"] == endpoint["port"]
    ]
    return {
        "job_name": f"{monitor['metadata']['name']}/{endpoint['port']}",
        "scrape_interval": endpoint["interval"],
        "honor_labels": endpoint.get("honorLabels", False),
        "static_configs": targets,
    }


def query(expression):
    done = run(
        *network.inside(constants.FABRIC), sys.executable, "-c", ASK, expression, check=False
    )
    answer = json.loads(done.stdout if done.stdout.startswith("{") else "{}")
    assert answer.get("status") != "error", answer
    return answer.get("data", {}).get("result")


def test_every_dashboard_query_and_alert_finds_its_series(space, tmp_path):
    space.kubectl("apply", "-f", DEMO)
    space.wait("demo")
    values = "--set=monitoring.podMonitor=true,monitoring.alerts=true,monitoring.dashboard=true"
    flags = values, "--set=monitoring.interval=1s", f"--namespace={constants.NAMESPACE}"
    rendered = helm(
        "template", constants.RELEASE, constants.CHECKOUT / "charts/coco", *flags
    ).stdout
    kinds = {}
    for item in filter(None, yaml.safe_load_all(rendered)):
        kinds.setdefault(item["kind"], []).append(item)
    jobs = [scrape_job(m, e) for m in kinds["PodMonitor"] for e in m["spec"]["podMetricsEndpoints"]]
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": jobs}))
    dashboard = json.loads(kinds["ConfigMap"][0]["data"]["coco-sfc.json"])
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    for variable in dashboard["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        matchers = series.partition("{")[2].removesuffix("}")
        queries.append(f'{series.partition("{")[0]}{{{label}!="", {matchers}}}')
    rules = kinds["PrometheusRule"][0]["spec"]["groups"][0]["rules"]

    command = "prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"
    command = *network.inside(constants.FABRIC), *command, "--web.listen-address=127.0.0.1:9090"
    with subprocess.Popen(command, cwd=tmp_path) as server:
        try:
            for expression in queries:
                filled = expression.replace("$namespace", space.name).replace("$chain", "demo")
                filled = filled.replace("$__rate_interval", "10s")
                wait_for(f"data for {filled}", lambda filled=filled: query(filled), 40)
            for rule in rules:
                query(rule["expr"])
                for name in re.findall(r"coco_\w+", rule["expr"]):
                    assert query(name), name
        finally:
            server.kill()
