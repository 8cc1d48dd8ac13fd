"""Gives a test its own namespace in the test cluster, and uses it through kubectl."""

import base64
import contextlib
import gzip
import json
import os
import secrets
import sys
import tempfile
from pathlib import Path

from testbed.cluster import constants
from testbed.cluster.shell import ClusterError, kubectl, run, wait_for
from testbed.manifests import text

MANAGED_BY_OPERATOR = "app.kubernetes.io/managed-by=coco-sfc"
OPERATOR, AGENT = (f"app.kubernetes.io/component={name}" for name in ("operator", "agent"))
MANAGED_KINDS = "pods,services,configmaps,secrets,networkpolicies"


def condition(chain, kind):
    return next((c for c in chain["status"].get("conditions", ()) if c["type"] == kind), {})


def operator(*arguments):
    """Runs kubectl in the operator's namespace, and returns its output."""
    return kubectl("-n", constants.NAMESPACE, *arguments).stdout


def operator_pod_names():
    """Includes the pods that are being deleted."""
    return operator("get", "pods", "-l", OPERATOR, "-o", "name").split()


def operator_pods():
    found = json.loads(operator("get", "pods", "-l", OPERATOR, "-o", "json"))["items"]
    return {p["metadata"]["name"]: p for p in found if "deletionTimestamp" not in p["metadata"]}


def lease():
    return json.loads(operator("get", "lease", "coco-leader", "-o", "json"))


def leader():
    return operator_pods().get(lease()["spec"].get("holderIdentity"))


def operator_metrics():
    path = (
        f"/api/v1/namespaces/{constants.NAMESPACE}/pods/{leader()['metadata']['name']}:8080/proxy"
    )
    lines = kubectl("get", "--raw", f"{path}/metrics").stdout.splitlines()
    pairs = (line.rpartition(" ") for line in lines if not line.startswith("#"))
    return {name: float(value) for name, _, value in pairs}


@contextlib.contextmanager
def operator_down():
    operator("scale", "deployment/coco-operator", "--replicas=0")
    try:
        wait_for("the operator to stop", lambda: not operator_pod_names())
        yield
    finally:
        operator("scale", "deployment/coco-operator", "--replicas=1")
        operator("rollout", "status", "deployment/coco-operator", "--timeout=2m")


class Namespace(contextlib.AbstractContextManager):
    def __init__(self):
        self.name = f"test-{secrets.token_hex(3)}"
        kubectl("create", "namespace", self.name)
        kubectl("label", "namespace", self.name, "pod-security.kubernetes.io/enforce=restricted")

    def __exit__(self, *_):
        print(self.kubectl("get", "chains,pods,events", "-o", "wide").stdout)
        print(operator("logs", "-l", OPERATOR, "--tail=30"))
        print(operator("logs", "-l", AGENT, "--tail=10"))
        self.kubectl("delete", "chains", "--all")
        # The next test needs the nodes' CPUs.
        wait_for("the pods to go", lambda: not self.items("pods"))
        kubectl("delete", "namespace", self.name, "--wait=false")

    def kubectl(self, *arguments, **options):
        return kubectl("-n", self.name, *arguments, **options)

    def apply(self, *resources):
        self.kubectl("apply", "-f", "-", input=text(*resources))

    def get(self, *what):
        return json.loads(self.kubectl("get", *what, "-o", "json").stdout)

    def items(self, kinds):
        """Returns the objects of these kinds that the operator has made."""
        return self.get(kinds, "-l", MANAGED_BY_OPERATOR)["items"]

    def pods(self):
        """Returns each core pod's uid and number of restarts, by the pod's name."""
        return {
            pod["metadata"]["name"]: (
                pod["metadata"]["uid"],
                sum(c["restartCount"] for c in pod["status"].get("containerStatuses", ())),
            )
            for pod in self.items("pods")
        }

    def layout(self):
        packed = self.get("configmap", "coco-layout")["binaryData"]["json.gz"]
        return json.loads(gzip.decompress(base64.b64decode(packed)))

    def epoch(self, name):
        """Returns the number of a chain's route, which every handover raises."""
        return self.layout()["chains"][name]["live"]["route"]["epoch"]

    def shell(self, *command, check=True):
        """Runs a command with a kubeconfig whose current namespace is this one."""
        config = json.loads(constants.KUBECONFIG.read_text())
        config["contexts"][0]["context"]["namespace"] = self.name
        with tempfile.NamedTemporaryFile("w") as file:
            json.dump(config, file)
            file.flush()
            path = f"{constants.ACCESS / 'bin'}:{Path(sys.executable).parent}:{os.environ['PATH']}"
            cache = str(constants.ACCESS / "cache")
            variables = os.environ | {"KUBECONFIG": file.name, "PATH": path, "KUBECACHEDIR": cache}
            return run(*command, env=variables, cwd=constants.CHECKOUT, check=check)

    def wait(self, name, kind="Ready", status="True", reason=None):
        """Returns the chain once the condition holds for its current generation."""

        def check():
            chain = self.get("chain", name)
            found = condition(chain, kind)
            current = chain["status"]["observedGeneration"] == chain["metadata"]["generation"]
            matches = found.get("status") == status and reason in (None, found["reason"])
            return chain if current and matches else None

        try:
            return wait_for(f"{name} to have {kind}={status}", check, 90)
        except ClusterError as error:
            raise ClusterError(f"{error}\n{self.get('chain', name)['status']}") from None

    def event(self, name, reason):
        selector = f"--field-selector=involvedObject.name={name},reason={reason}"
        found = wait_for(f"the Event {reason}", lambda: self.get("events", selector)["items"], 30)
        return found[-1]

    def metric(self, name, **labels):
        """Scrapes every core pod, and returns the sum of the samples that have these labels."""
        wanted, total = [f'{key}="{value}"' for key, value in labels.items()], 0
        for pod in self.pods():
            path = f"/api/v1/namespaces/{self.name}/pods/{pod}:9400/proxy/metrics"
            for line in kubectl("get", "--raw", path, check=False).stdout.splitlines():
                if line.startswith(name + "{") and all(label in line for label in wanted):
                    total += float(line.rpartition(" ")[2])
        return total
