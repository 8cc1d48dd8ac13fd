"""Measures the operator against a real API server, with 100 and with 1,000 chains.

Each run has its own etcd, API server and operator, in its own network namespace.
`support/fake_kubelet.py` simulates the pods.
"""

import contextlib
import json
import os
import secrets
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

from benchmarks.support.results import result, write
from testbed.cluster import machine, programs
from testbed.cluster.constants import CHECKOUT
from testbed.cluster.shell import run, wait_for
from testbed.manifests import chain, element, profile, text

STEADY_SECONDS = 60
_WRITES = "POST", "PUT", "PATCH", "APPLY", "DELETE", "DELETECOLLECTION"


class ControlPlane(contextlib.ExitStack):
    """An etcd and an API server with the CRDs installed, which stop when the block ends."""

    def __init__(self):
        super().__init__()
        self._paths, token = programs.build(), secrets.token_hex(16)
        self._folder = folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        run("ip", "link", "set", "lo", "up")
        run("openssl", "genrsa", "-out", folder / "key", "2048")
        (folder / "tokens").write_text(f"{token},admin,admin,system:masters\n")
        cluster = {"server": "https://127.0.0.1:6443", "insecure-skip-tls-verify": True}
        config = {
            "clusters": [{"name": "c", "cluster": cluster}],
            "users": [{"name": "u", "user": {"token": token}}],
            "contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}],
            "current-context": "c",
        }
        (folder / "kubeconfig").write_text(json.dumps(config))
        os.environ["KUBECONFIG"] = str(folder / "kubeconfig")
        os.environ.pop("KUBERNETES_SERVICE_HOST", None)
        self.start(self._paths["etcd"], f"--data-dir={folder}/etcd", "--unsafe-no-fsync")
        self.start(
            self._paths["kube-apiserver"],
            "--etcd-servers=http://localhost:2379",
            "--advertise-address=198.18.0.1",
            "--service-cluster-ip-range=198.19.0.0/16",
            f"--cert-dir={folder}",
            f"--token-auth-file={folder}/tokens",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={folder}/key",
            f"--service-account-signing-key-file={folder}/key",
            "--disable-admission-plugins=ServiceAccount",
        )
        wait_for("the API", lambda: self.kubectl("get", "ns", "default", check=False).stdout)
        self.kubectl("create", "-f", CHECKOUT / "crds")
        self.kubectl("wait", "--for=condition=Established", "crd", "--all")

    def start(self, *command, log=False):
        quiet = {} if log else {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = self.enter_context(subprocess.Popen(command, **quiet))
        self.callback(process.kill)
        return process

    def kubectl(self, *words, **options):
        return run(self._paths["kubectl"], f"--cache-dir={self._folder}/cache", *words, **options)

    def writes(self):
        """Returns the API server's count of writes, without those to Leases and its Endpoints."""
        return sum(
            float(line.rpartition(" ")[2])
            for line in self.kubectl("get", "--raw=/metrics").stdout.splitlines()
            if line.startswith("apiserver_request_total")
            and any(f'verb="{verb}"' in line for verb in _WRITES)
            and not any(f'resource="{kind}' in line for kind in ("leases", "endpoint"))
        )


def metrics():
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with contextlib.suppress(OSError), opener.open("http://127.0.0.1:8080/metrics") as response:
        pairs = (line.decode().rpartition(" ") for line in response if line[:1] != b"#")
        return {name: float(value) for name, _, value in pairs}
    return {}


def measure(count):
    """Runs the operator with `count` chains of three elements. Five such chains fill a core."""
    elements = [element(name, "p") for name in "abc"]
    chains = [chain(f"c{n}", *elements, throughput="2kpps") for n in range(count)]
    with ControlPlane() as plane:
        plane.start(sys.executable, "-m", "benchmarks.support.fake_kubelet", log=True)
        flags = "--image=none", "--namespace=default", "--max-cores=1000", "--log-level=warning"
        command = sys.executable, "-m", "coco", "operator", "--health-address=127.0.0.1"
        operator = plane.start(*command, *flags, log=True)
        wait_for("the operator", lambda: metrics().get("coco_operator_leader"))
        started = time.monotonic()
        plane.kubectl("create", "-f", "-", input=text(profile("p", 0.045), *chains))
        while sum(value for name, value in metrics().items() if '"Ready"' in name) < count:
            if operator.poll() is not None or time.monotonic() - started > 900:
                sys.exit("the chains did not become Ready")
            time.sleep(count / 500)
        plane.kubectl("wait", "--for=condition=Ready", f"servicechain/c{count - 1}", "--timeout=5m")
        wait_for("its status", lambda: "False" not in plane.kubectl("get", "chains").stdout)
        found = {"seconds": time.monotonic() - started}
        time.sleep(STEADY_SECONDS / 2)
        writes, before = plane.writes(), metrics()
        time.sleep(STEADY_SECONDS)
        found["writes"], after = plane.writes() - writes, metrics()
        names = "process_cpu_seconds_total", "coco_operator_pass_seconds_count"
        cpu, passes = (after[name] - before[name] for name in names)
        status = Path(f"/proc/{operator.pid}/status").read_text()
        found["memory"] = int(status.partition("VmHWM:")[2].split()[0]) / 1024
        found |= {"cpu": cpu / STEADY_SECONDS, "pass": STEADY_SECONDS / passes}
        return found | {"cores": after['coco_operator_cores{namespace="default"}']}


def main():
    if reason := machine.unmet_requirement():
        print(f"control_plane: skipped, since {reason}")
        return
    machine.prepare()
    programs.build()  # This may download, which is not possible inside the network namespace.
    runs, results = {}, []
    for count in (100, 1000):
        command = "unshare", "--net", sys.executable, "-m", "benchmarks.control_plane", str(count)
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
        found = runs[count] = json.loads(done.stdout.splitlines()[-1])
        results += [
            result(f"{count} chains: cores", found["cores"], ""),
            result(f"{count} chains: until all are Ready", found["seconds"], "s"),
            result(f"{count} chains: most memory", found["memory"], "MiB", "< 500"),
            result(f"{count} chains: writes in a steady minute", found["writes"], "", "== 0"),
            result(f"{count} chains: steady CPU", found["cpu"], "cores"),
            result(f"{count} chains: between two passes", found["pass"], "s"),
        ]
    for key, name in (("seconds", "time"), ("memory", "memory")):
        ratio = runs[1000][key] / runs[100][key]
        results.append(result(f"{name} for ten times the chains", ratio, "ratio", "<= 10"))
    write("control_plane", results)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        main()
