"""Starts etcd, the API server, the controller manager, the scheduler and CoreDNS.

They run in the network namespace of the bridge. A relay lets the host reach the API server.
"""

import socket

from testbed.cluster import credentials
from testbed.cluster.constants import FABRIC, GATEWAY, SERVICES, STATE
from testbed.cluster.credentials import PKI
from testbed.cluster.daemons import start_daemon
from testbed.cluster.network import inside
from testbed.cluster.shell import kubectl, wait_for


def _start(program, *flags):
    start_daemon(program, *inside(FABRIC), program, *flags)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_ready():
    return kubectl("get", "--raw=/readyz", "--request-timeout=5s", check=False).returncode == 0


def start_api_server():
    _start(
        "kube-apiserver",
        "--etcd-servers=http://localhost:2379",
        f"--advertise-address={GATEWAY}",
        f"--service-cluster-ip-range={SERVICES}",
        f"--tls-cert-file={PKI}/server.crt",
        f"--tls-private-key-file={PKI}/server.key",
        f"--client-ca-file={PKI}/ca.crt",
        f"--token-auth-file={PKI}/tokens.csv",
        "--authorization-mode=Node,RBAC",
        "--enable-admission-plugins=NodeRestriction,OwnerReferencesPermissionEnforcement",
        "--service-account-issuer=https://kubernetes.default.svc",
        f"--service-account-key-file={PKI}/accounts.key",
        f"--service-account-signing-key-file={PKI}/accounts.key",
        f"--kubelet-client-certificate={PKI}/client.crt",
        f"--kubelet-client-key={PKI}/client.key",
        "--kubelet-preferred-address-types=InternalIP",
    )


def start(host_port):
    _start("etcd", f"--data-dir={STATE / 'etcd'}", "--unsafe-no-fsync", "--log-level=warn")
    start_api_server()
    relay = STATE / "api.sock"
    listen = f"TCP-LISTEN:{host_port},bind=127.0.0.1,reuseaddr,fork,backlog=128,nodelay"
    inner = f"UNIX-LISTEN:{relay},fork,backlog=128", f"TCP:{GATEWAY}:6443,nodelay"
    start_daemon("relay-inside", *inside(FABRIC), "socat", *inner)
    start_daemon("relay-outside", "socat", listen, f"UNIX-CONNECT:{relay}")
    wait_for("the API server", is_ready)
    admin = credentials.kubeconfig("admin")
    common = f"--kubeconfig={admin}", "--leader-elect=false", "--secure-port=0"
    accounts = f"--service-account-private-key-file={PKI}/accounts.key"
    _start("kube-controller-manager", *common, accounts, f"--root-ca-file={PKI}/ca.crt")
    _start("kube-scheduler", *common)
    corefile = STATE / "Corefile"
    corefile.write_text(f".:53 {{\n kubernetes cluster.local {{\n  kubeconfig {admin}\n }}\n}}\n")
    _start("coredns", "-conf", corefile)
