"""Ordinary `restricted` pods in the test cluster, and the chains that select them."""

import json
import subprocess
from pathlib import Path

from testbed.cluster import constants, images
from testbed.cluster.shell import wait_for
from testbed.manifests import chain, element

SELECTED = {"app": "shop"}
_PROGRAM = "python3", "-uc", Path(__file__).with_name("workload_program.py").read_text()


def container(name, *arguments, **more):
    """A container that runs `workload_program.py`."""
    rights = {
        "runAsNonRoot": True,
        "runAsUser": 101,
        "allowPrivilegeEscalation": False,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    command = [*_PROGRAM, *map(str, arguments)]
    basics = {"name": name, "image": images.WORKLOAD, "command": command}
    return basics | {"securityContext": rights} | more


def pod(name, labels=None, main=None, **spec):
    spec = {"containers": [main or container("main", "serve")], **spec}
    metadata = {"name": name, "labels": labels or {}}
    spec["terminationGracePeriodSeconds"] = 1
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}


def firewall(*rules, default="allow"):
    return element("wall", "firewall", config={"rules": list(rules), "default": default})


def pods_chain(*elements, name="shop", labels=SELECTED, spec=None, **pods):
    """By default, it drops connections to port 2525 in both directions and allows all others."""
    rules = {"action": "drop", "protocol": "tcp", "dstPorts": 2525}, {"action": "allow"}
    elements = elements or [firewall(*(rule | {"from": "any"} for rule in rules))]
    ingress = {"pods": {"selector": {"matchLabels": labels}, **pods}}
    return chain(name, *elements, ingress=ingress, **spec or {})


class Workloads:
    """The pods of one `Namespace`."""

    def __init__(self, space):
        self._space = space

    def admitted(self, manifest):
        """Returns a pod as the API server would store it."""
        command = "create", "--dry-run=server", "-o", "json", "-f", "-"
        return json.loads(self._space.kubectl(*command, input=json.dumps(manifest)).stdout)

    def wait_for_gates(self):
        """The API server takes a while to apply the admission policy of a new installation."""
        self._space.apply(pods_chain(element("a", "unknown"), name="never-runs"))
        wait_for("a gate", lambda: "initContainers" in self.admitted(pod("a", SELECTED))["spec"])
        self._space.kubectl("delete", "chain", "never-runs")

    def start(self, *pods):
        """Returns their addresses once they serve."""
        self._space.apply(*pods)
        return [self.address(item["metadata"]["name"]) for item in pods]

    def address(self, name):
        wait_for(name, lambda: "serving" in self.log(name))
        return wait_for("an address", lambda: self._space.get("pod", name)["status"].get("podIP"))

    def log(self, name, container_name="main"):
        return self._space.kubectl("logs", name, "-c", container_name, check=False).stdout

    def attached(self, *names, chain_name="shop"):
        """Waits until the chain is Ready with just these pods, and returns it."""

        def check():
            found = self._space.wait(chain_name)
            return found if found["status"].get("attachedPods") == sorted(names) else None

        return wait_for(f"{names} to be attached", check, 60)

    def execute(self, name, *command, **options):
        return self._space.kubectl("exec", name, "-c", "main", "--", *command, **options)

    def run(self, name, *arguments):
        return json.loads(self.execute(name, *_PROGRAM, *arguments).stdout)

    def begin(self, name, *arguments):
        """Starts the program, and returns the process once it has printed its first line."""
        own = "--kubeconfig", constants.KUBECONFIG, "-n", self._space.name
        words = constants.ACCESS / "bin/kubectl", *own, "exec", "-i", name, "-c", "main", "--"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [str(word) for word in (*words, *_PROGRAM, *arguments)]
        process = subprocess.Popen(command, text=True, **pipes)
        assert process.stdout.readline() == "started\n"
        return process

    def end(self, process):
        return json.loads(process.communicate("\n", timeout=120)[0])

    def devices(self, name):
        return self.execute(name, "ls", "/sys/class/net").stdout.split()
