"""A real operator and real cores on loopback addresses, with a stand-in for Kubernetes."""

import base64
import contextlib
import gzip
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

from prometheus_client.parser import text_string_to_metric_families

from tests.compatibility.support.api_server import ApiServer, fetch, plural_of
from tests.compatibility.support.commands import coco
from tests.compatibility.support.compare import as_keys, shape
from tests.compatibility.support.surface import BUILTIN

NAMESPACE = "tenant"
# Pods with this image run the code under test. All others run the release.
NEW_IMAGE = "example.com/cores:new"
# The addresses of pods in the samples start with this.
RECORDED_NETWORK = "127.0.77."
_HERE = Path(__file__).parent


def unpack(config_map):
    return gzip.decompress(base64.b64decode(config_map["binaryData"]["json.gz"])).decode()


def resource(kind, name, spec):
    return {"kind": kind, "metadata": {"name": name}, "spec": spec}


class Cluster(contextlib.ExitStack):
    """`network` is the first three bytes of its addresses, and `release` the old cores' variables.

    It does a kubelet's work while a caller waits in `until`.
    """

    def __init__(self, folder, network, release, objects=()):
        super().__init__()
        self.folder, self._network = folder, network
        self.api = self.enter_context(ApiServer(objects))
        self._old_cores = self._start_forker(release)
        same = release == os.environ
        self._new_cores = self._old_cores if same else self._start_forker(os.environ)
        self._started, self._operator = set(), None
        self._addresses = len(self.api.items("pods"))

    def _start_forker(self, variables):
        command = sys.executable, "-P", _HERE / "fork_cores.py", *BUILTIN
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        variables = variables | {"OPENBLAS_NUM_THREADS": "1"}
        return self.enter_context(
            subprocess.Popen(command, env=variables, start_new_session=True, **pipes)
        )

    def start_operator(self):
        config = {
            "clusters": [{"name": "c", "cluster": {"server": self.api.url}}],
            "users": [{"name": "u", "user": {"token": "unchecked"}}],
            "contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}],
            "current-context": "c",
        }
        (path := self.folder / "kubeconfig").write_text(json.dumps(config))
        variables = {k: v for k, v in os.environ.items() if not k.startswith("KUBERNETES_")}
        flags = "--image=coco-sfc:release", "--identity=operator"
        command = sys.executable, "-m", "coco", "operator", *flags
        self._operator = self.enter_context(
            subprocess.Popen(
                [*command, f"--health-address={self._network}250"],
                env=variables | {"KUBECONFIG": str(path)},
            )
        )
        self.callback(self._operator.kill)

    def apply(self, *resources):
        with self.api.lock:
            for item in resources:
                self.api.create(plural_of(item["kind"]), NAMESPACE, item)

    def until(self, what, check, seconds=240):
        """The limit leaves time for compiling the kernels on a machine that has none cached."""
        deadline = time.monotonic() + seconds
        while True:
            for pod in self.api.items("pods"):
                self._run_pod(pod)
            if result := check():
                return result
            assert not self._operator or self._operator.poll() is None, "the operator has ended"
            chains = self.api.items("servicechains")
            conditions = [
                c for item in chains for c in item.get("status", {}).get("conditions", ())
            ]
            true = {
                (c["type"], c["reason"], c["message"]) for c in conditions if c["status"] == "True"
            }
            # The operator may see a chain a moment before its profile. No other stall passes.
            assert not [c for c in true if c[0] == "Stalled" and c[1] != "ProfileNotFound"], true
            assert time.monotonic() < deadline, f"waited in vain for {what}: {true}"
            time.sleep(0.05)

    def _run_pod(self, pod):
        name, (container,) = pod["metadata"]["name"], pod["spec"]["containers"]
        if "k8s.v1.cni.cncf.io/networks" in pod["metadata"]["annotations"]:
            return  # There are no networks to attach, so it stays pending.
        if name not in self._started and (token := self.token(pod)):
            self._started.add(name)
            if "podIP" not in pod["status"]:
                self._addresses += 1
                status = {"phase": "Running", "podIP": f"{self._network}{self._addresses}"}
                pod = self.api.patch("pods", name, {"spec": {"nodeName": "n"}, "status": status})
            self._start_core(container, pod["status"]["podIP"], token)
        elif name in self._started and "conditions" not in pod["status"] and self.answers(pod):
            ready = [{"type": kind, "status": "True"} for kind in ("Ready", "ContainersReady")]
            self.api.patch("pods", name, {"status": {"conditions": ready}})

    def _start_core(self, container, address, token):
        """The pod's own arguments, but for two that assume namespaces of the pod's own."""
        python, option, module = container["command"]
        assert (python, option) == ("python", "-m")
        arguments = [
            word.replace("$(POD_IP)", address).replace("/dev/shm/coco", str(self.folder / "state"))
            for word in container["args"]
            if word != "--wildcard"
        ]
        order = {"module": module, "arguments": arguments, "environment": {"COCO_TOKEN": token}}
        forker = self._new_cores if container["image"] == NEW_IMAGE else self._old_cores
        print(json.dumps(order), file=forker.stdin, flush=True)
        assert forker.stdout.readline(), "cores cannot be started"

    def running_pods(self):
        return [pod for pod in self.api.items("pods") if "podIP" in pod["status"]]

    def token(self, pod):
        (variable,) = (v for v in pod["spec"]["containers"][0]["env"] if v["name"] == "COCO_TOKEN")
        secret = self.api.get("secrets", variable["valueFrom"]["secretKeyRef"]["name"])
        return secret and base64.b64decode(secret["data"]["token"]).decode()

    def answers(self, pod):
        try:
            return fetch(f"http://{pod['status']['podIP']}:9400/healthz")
        except OSError:
            return None

    def report(self, pod):
        term = self.api.get("leases", "coco-leader")["metadata"]["annotations"]["coco-sfc.io/term"]
        headers = {"Authorization": f"Bearer {self.token(pod)}", "Coco-Term": term}
        return fetch(f"http://{pod['status']['podIP']}:9400/report", headers)

    def layout(self):
        return json.loads(unpack(self.api.get("configmaps", "coco-layout")))

    def is_ready(self, name):
        chain = self.api.get("servicechains", name)
        status = chain.get("status", {})
        return status.get("observedGeneration") == chain["metadata"]["generation"] and any(
            (c["type"], c["status"]) == ("Ready", "True") for c in status["conditions"]
        )

    def kubectl_coco(self, *words):
        (folder := self.folder / "bin").mkdir(exist_ok=True)
        script = f'#!/bin/sh\nexec "{sys.executable}" -IS "{_HERE / "kubectl.py"}" "$@"\n'
        (folder / "kubectl").write_text(script)
        (folder / "kubectl").chmod(0o755)
        with mock.patch.dict(os.environ, PATH=str(folder), API_SERVER=self.api.url):
            status, output = coco(*words, "-o", "json")
        return {"status": status, "output": shape(json.loads(output))}

    def observe_new_chain(self):
        """Runs a chain on two new cores, and returns all that a user can see of it."""
        self.apply(*_NEW_RESOURCES)
        self.until("the new chain", lambda: self.is_ready("new"))
        pods = [p for p in self.api.items("pods") if _owner(p) == "new"]

        def core_metrics():
            found = _metrics(*(f"{pod['status']['podIP']}:9400" for pod in pods))
            return found if all(family["labels"] for family in found.values()) else None

        found = {
            "core metrics": self.until("a sample of each metric", core_metrics),
            "kubectl coco status": self.kubectl_coco("status", "new"),
            "kubectl coco status of no chain": self.kubectl_coco("status", "missing"),
            "kubectl coco top": self.kubectl_coco("top", "new", "--interval=0.1"),
            "objects": self._objects_of_new_chain(),
            "container": {
                "ports": {p["name"]: p for p in pods[0]["spec"]["containers"][0]["ports"]},
                "name": pods[0]["spec"]["containers"][0]["name"],
            },
        }
        # Replacing a pod is a decision, which gives that metric a sample and the chain an Event.
        leaving = {"metadata": {"deletionTimestamp": "2026-01-01T01:00:00Z"}}
        self.api.patch("pods", pods[0]["metadata"]["name"], leaving)
        self.until("a replacement", lambda: "CoreReplaced" in self._events_of_new_chain())
        return found | {
            "operator metrics": self._operator_metrics(),
            "events": {r: self._events_of_new_chain()[r] for r in ("CoreReplaced", "Running")},
        }

    def _operator_metrics(self):
        return _metrics(f"{self._network}250:8080")

    def _events_of_new_chain(self):
        events = (e for e in self.api.items("events") if e["involvedObject"]["name"] == "new")
        return {event["reason"]: event["type"] for event in events}

    def _objects_of_new_chain(self):
        """The labels and annotations of each kind, and the names that do not vary."""
        found = {}
        for item in (item for item in self.api.items() if _owner(item) == "new"):
            metadata = item["metadata"]
            name = metadata["name"] if item["kind"] == "Service" else item["kind"]
            labels = metadata["labels"]
            title = f"{name} {labels['app.kubernetes.io/component']}"
            entry = found.setdefault(title, {"labels": {}, "annotations": {}})
            entry["labels"] |= {k: v.replace(metadata["name"], "NAME") for k, v in labels.items()}
            entry["annotations"] |= as_keys(metadata.get("annotations", {}))
            if item["kind"] == "Service":
                (port,) = item["spec"]["ports"]
                entry["port"] = {key: port[key] for key in ("name", "port", "protocol")}
        return found


def _owner(item):
    """The chain that owns the object, if only one does."""
    owners = item["metadata"].get("ownerReferences", ())
    return owners[0]["name"] if len(owners) == 1 else None


def _metrics(*addresses):
    """Scrapes these addresses, and returns each metric's type, series and labels."""
    found = {}
    for address in addresses:
        for family in text_string_to_metric_families(fetch(f"http://{address}/metrics")):
            if family.name.startswith("coco_") and not family.name.endswith("_created"):
                entry = found.setdefault(family.name, {"series": {}, "labels": {}})
                entry["type"] = family.type
                for sample in family.samples:
                    entry["series"][sample.name] = True
                    entry["labels"] |= as_keys(sample.labels)
    return found


_DROP_ALL = {"name": "all", "action": "drop"}
_NEW_RESOURCES = (
    resource("ElementProfile", "search", {"type": "analyzer", "cpu": {"perMBps": 0.6}}),
    resource("ElementProfile", "filter", {"type": "classifier", "cpu": {"perMBps": 0.6}}),
    resource(
        "ServiceChain",
        "new",
        {
            "throughput": "1MB/s",
            "image": NEW_IMAGE,
            # Every packet matches, and a named rule then drops it, so each counter has a sample.
            "elements": [
                {"name": "ids", "profile": "search", "config": {"signatures": [{"regex": "."}]}},
                {"name": "filter", "profile": "filter", "config": {"rules": [_DROP_ALL]}},
            ],
            "ingress": {"generator": {"rate": "100pps"}},
            "egress": {"vxlan": {"vni": 9, "remote": "127.0.0.1"}, "service": {"type": "NodePort"}},
        },
    ),
)
