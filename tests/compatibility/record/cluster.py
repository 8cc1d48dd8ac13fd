"""Records all that a release's operator and cores have stored, in the middle of a handover."""

import json
import os
import shutil
import tempfile
from pathlib import Path

from tests.compatibility.support import files
from tests.compatibility.support.cluster import RECORDED_NETWORK, Cluster, resource, unpack


def _chain(name, *elements, **more):
    spec = {"throughput": "1MB/s", "elements": list(elements)} | more
    return resource("ServiceChain", name, spec)


def _element(name, profile, shared=False, **config):
    return {"name": name, "profile": profile, "shared": shared, "config": config}


_IDS = _element("ids", "deep", shared=True, signatures=[{"text": "/etc/passwd"}])
_POINTS = [{"atMBps": 1, "cores": 0.1}, {"atMBps": 100, "cores": 0.9}]
_ACL = "@10.0.0.0/8\t0.0.0.0/0\t0 : 65535\t23 : 23\t0x06/0xFF"
_RESOURCES = (
    resource("ElementProfile", "deep", {"type": "analyzer", "cpu": {"points": _POINTS}}),
    resource("ElementProfile", "heavy", {"type": "nat", "cpu": {"base": 0.01, "perMBps": 1.2}}),
    {"kind": "ConfigMap", "metadata": {"name": "acl"}, "data": {"acl": _ACL}},
    _chain(
        "web",
        _element("filter", "classifier", rulesFrom={"configMap": "acl"}),
        _IDS,
        _element("alert", "alert", action="drop"),
        ingress={
            "vxlan": {"vni": 100, "remote": "127.0.0.1", "allowedSources": ["127.0.0.0/8"]},
            "service": {"type": "NodePort"},
        },
        egress={"vxlan": {"vni": 200}},
    ),
    _chain(
        "path",
        _element("limit", "ratelimiter", rate="10Mbps"),
        _IDS,
        ingress={"nsh": {"spi": 7, "si": 254}},
        egress={"nsh": {"spi": 8}},
    ),
    _chain(
        "gateway",
        _element("firewall", "firewall"),
        _element("nat", "heavy", address="192.0.2.1"),
        _element("balancer", "loadbalancer", address="192.0.2.100", backends=["192.0.2.11"]),
        cpusPerCore=2,
    ),
    _chain(
        "trial",
        _element("flows", "logger"),
        cpuPolicy="Shared",
        packetSize=128,
        image="example.com/cores:1",
        nodeSelector={"zone": "a"},
        tolerations=[{"key": "dedicated", "operator": "Exists", "effect": "NoSchedule"}],
        ingress={"generator": {"rate": "20pps", "flows": 4}},
        egress={"sink": {}},
    ),
    _chain(
        "wired",
        _element("firewall", "firewall"),
        ingress={"interface": {"name": "net1", "network": "inside"}},
        egress={"interface": {"name": "net2", "network": "outside"}},
    ),
    _chain("edited", _element("flows", "logger")),
)
_READY = "web", "path", "gateway", "trial", "edited"


def _save(cluster, folder):
    objects = [item for item in cluster.api.items() if item["kind"] != "Event"]
    files.write(folder / "objects.json", objects)
    shutil.copytree(cluster.folder / "state", folder / "state")
    (folder / "reports").mkdir()
    for pod in cluster.running_pods():
        (folder / f"reports/{pod['metadata']['name']}.json").write_text(cluster.report(pod))


def record(_, folder):
    shutil.rmtree(folder := folder / "cluster", ignore_errors=True)
    with (
        tempfile.TemporaryDirectory() as scratch,
        Cluster(Path(scratch), RECORDED_NETWORK, os.environ) as cluster,
    ):

        def save_before_the_handover_ends(plural, item):
            if (plural, item["metadata"]["name"]) == ("configmaps", "coco-layout"):
                before, after = cluster.layout(), json.loads(unpack(item))
                if _previous(before) and not _previous(after):
                    _save(cluster, folder)

        cluster.apply(*_RESOURCES)
        cluster.start_operator()
        cluster.until("the chains", lambda: all(map(cluster.is_ready, _READY)))
        cluster.api.before_write = save_before_the_handover_ends
        longer = [_element("flows", "logger", idleSeconds=600), _element("filter", "classifier")]
        cluster.api.patch("servicechains", "edited", {"spec": {"elements": longer}})
        cluster.until("the handover", (folder / "objects.json").exists)
        files.write(folder / "new-chain.json", cluster.observe_new_chain())


def _previous(layout):
    return layout["chains"]["edited"]["previous"]
