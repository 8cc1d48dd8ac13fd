"""Runs a node: containerd, a kubelet and kube-proxy, in Linux namespaces of their own.

Killing the node's first process ends all the others.
"""

import contextlib
import json
from pathlib import Path

import yaml

from testbed.cluster import cgroups, constants, credentials, network
from testbed.cluster.constants import CHECKOUT, STATE
from testbed.cluster.daemons import daemon_pid, start_daemon
from testbed.cluster.images import PAUSE
from testbed.cluster.shell import run

_CONTAINERD = """
version = 3
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.nri.v1.nri"]
imports = []
[plugins."io.containerd.cri.v1.images".pinned_images]
sandbox = "{pause}"
[plugins."io.containerd.cri.v1.runtime"]
restrict_oom_score_adj = true
enable_cdi = false
[plugins."io.containerd.cri.v1.runtime".cni]
bin_dirs = ["/usr/lib/cni"]
conf_dir = "{folder}/cni"
"""


def _kubelet_config(number):
    kind = yaml.safe_load((CHECKOUT / "kind-config.yaml").read_text())
    patches = map(yaml.safe_load, kind["nodes"][0]["kubeadmConfigPatches"])
    (shipped,) = (patch for patch in patches if patch["kind"] == "KubeletConfiguration")
    # Every second node reserves the other CPU, so that core pods are spread over both.
    alternate = {"reservedSystemCPUs": "1"} if number % 2 == 0 else {}
    return {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        **shipped,
        **alternate,
        "authentication": {"x509": {"clientCAFile": str(credentials.PKI / "ca.crt")}},
        "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
        "cgroupDriver": "cgroupfs",
        "failCgroupV1": False,
        "failSwapOn": False,
        "protectKernelDefaults": True,
        "oomScoreAdj": 0,
        "resolvConf": "",
        "clusterDNS": [constants.GATEWAY],
        "clusterDomain": "cluster.local",
        "volumePluginDir": "/var/lib/volume-plugins",
        "evictionHard": {"memory.available": "0%", "nodefs.available": "0%"},
        "imageGCHighThresholdPercent": 100,
        # One test also pulls the loaded image from a registry. Without this setting, the kubelet
        # would from then on ask other pods for credentials to use it.
        "imagePullCredentialsVerificationPolicy": "NeverVerify",
    }


def _proxy_config():
    # With these zeros, kube-proxy does not change the host's conntrack settings.
    timeouts = {"tcpEstablishedTimeout": "0s", "tcpCloseWaitTimeout": "0s"}
    return {
        "apiVersion": "kubeproxy.config.k8s.io/v1alpha1",
        "kind": "KubeProxyConfiguration",
        "clientConnection": {"kubeconfig": str(credentials.kubeconfig("admin"))},
        "mode": "iptables",
        "oomScoreAdj": 0,
        "conntrack": {"maxPerCore": 0, **timeouts},
    }


def _cni_config(number):
    ipam = {"type": "host-local", "subnet": constants.pod_network(number)}
    plugin = {"type": "ptp", "ipam": ipam | {"routes": [{"dst": "0.0.0.0/0"}]}}
    return {"cniVersion": "1.0.0", "name": "pods", "plugins": [plugin]}


def start(number):
    name = constants.node_name(number)
    folder = STATE / name
    (folder / "cni").mkdir(parents=True)
    (folder / "containerd.toml").write_text(_CONTAINERD.format(pause=PAUSE, folder=folder))
    files = {
        "kubelet.json": _kubelet_config(number),
        "proxy.json": _proxy_config(),
        "cni/pods.conflist": _cni_config(number),
    }
    for file, content in files.items():
        (folder / file).write_text(json.dumps(content))
    network.create_node(number)
    join = 'while [ "$1" != -- ]; do echo $$ > "$1/cgroup.procs"; shift; done; shift; exec "$@"'
    unshare = "unshare --mount --uts --ipc --pid --cgroup --fork --kill-child --mount-proc"
    start_daemon(
        name,
        *("sh", "-ec", join, "join", *cgroups.create(name), "--"),
        *network.inside(name),
        *unshare.split(),
        *("catatonit", "--", "sh", Path(__file__).with_name("node.sh")),
        *(name, constants.node_address(number), folder, *cgroups.own()),
    )


@contextlib.contextmanager
def unplugged(name):
    """Takes the node's link to the bridge down while the block runs."""
    port = (STATE / "namespaces" / name).read_text()
    network.ip(constants.FABRIC, f"link set {port} down")
    try:
        yield
    finally:
        network.ip(constants.FABRIC, f"link set {port} up")


def signal_container(pod, signal):
    """Sends a signal to the first process of the pod's container, from outside the pod."""
    container = pod["status"]["containerStatuses"][0]["containerID"].rpartition("/")[2]
    command = STATE / "bin/ctr", "-n", "k8s.io", "tasks", "kill", "-s", signal, container
    execute(pod["spec"]["nodeName"], *command)


def execute(name, *command, **options):
    """Runs a command with the node's view of files and of the network."""
    return run("nsenter", "--target", daemon_pid(name), "--mount", "--net", *command, **options)
