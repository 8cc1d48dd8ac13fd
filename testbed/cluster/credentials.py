"""Creates the certificates, tokens and kubeconfig files of a new cluster."""

import base64
import json
import secrets

from testbed.cluster import constants
from testbed.cluster.constants import GATEWAY, STATE
from testbed.cluster.shell import run

PKI = STATE / "pki"
_KEY = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "365"


def _certificate(name, subject, *extensions):
    signer = () if name == "ca" else ("-CA", "ca.crt", "-CAkey", "ca.key")
    files = "-keyout", f"{name}.key", "-out", f"{name}.crt"
    added = [word for extension in extensions for word in ("-addext", extension)]
    run("openssl", "req", "-x509", *_KEY, *signer, *files, "-subj", subject, *added, cwd=PKI)


def _write_kubeconfig(name, token, server):
    authority = base64.b64encode((PKI / "ca.crt").read_bytes()).decode()
    cluster = {"server": server, "certificate-authority-data": authority}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "coco", "cluster": cluster}],
        "users": [{"name": name, "user": {"token": token}}],
        "contexts": [{"name": "coco", "context": {"cluster": "coco", "user": name}}],
        "current-context": "coco",
    }
    kubeconfig(name).write_text(json.dumps(config))


def kubeconfig(name):
    return PKI / f"{name}.kubeconfig"


def create(host_port):
    PKI.mkdir(mode=0o700, parents=True)
    leaf = "basicConstraints=critical,CA:FALSE"
    _certificate("ca", "/CN=coco-test-ca", "keyUsage=critical,keyCertSign,digitalSignature")
    names = f"IP:{GATEWAY},IP:127.0.0.1,IP:198.19.255.1,DNS:kubernetes.default.svc"
    _certificate("server", "/CN=kube-apiserver", leaf, f"subjectAltName={names}")
    _certificate("client", "/O=system:masters/CN=kube-apiserver", leaf)
    run("openssl", "genrsa", "-out", PKI / "accounts.key", "2048")
    users = {name: (name, "system:masters") for name in ("host", "admin")}
    for node in map(constants.node_name, constants.NODES):
        users[node] = f"system:node:{node}", "system:nodes"
    lines = []
    for name, (user, group) in users.items():
        token = secrets.token_hex(16)
        lines.append(f"{token},{user},{user},{group}\n")
        server = f"127.0.0.1:{host_port}" if name == "host" else f"{GATEWAY}:6443"
        _write_kubeconfig(name, token, f"https://{server}")
    (PKI / "tokens.csv").write_text("".join(lines))
