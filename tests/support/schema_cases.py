"""Manifests that the models and the API server must judge alike."""

from testbed.manifests import chain, element, profile, resource

PEER = {"remote": "peer.example"}
PODS = {"selector": {"matchLabels": {"app": "shop"}}}
NET1 = {"interface": {"name": "net1"}}


def cpu(**cost):
    return resource("ElementProfile", "p", {"type": "logger", "cpu": cost})


def described(**metadata):
    return chain("c") | {"metadata": {"name": "c", **metadata}}


ACCEPTED = {
    "least": chain("c"),
    "rates": chain("c", throughput="0.5 Gbit/s", ingress={"generator": {"rate": "100kpps"}}),
    "null": chain("c", ingress=None, packetSize=None),
    "ports": chain(
        "c", ingress={"vxlan": PEER, "service": {"type": "NodePort"}}, egress={"sink": {}}
    ),
    "nsh": chain("c", ingress={"nsh": PEER | {"spi": 7}, "service": {"type": "NodePort"}}),
    "interfaces": chain("c", ingress={"interface": {"name": "net1", "network": "left"}}),
    "pods": chain("c", ingress={"pods": PODS | {"except": ["::1"], "onFailure": "bypass"}}),
    "all pods": chain("c", ingress={"pods": {"selector": {}}}, egress={"sink": {}}),
    "ipv6": chain("c", ingress={"vxlan": {"remote": "fd00::1", "vni": 0}}),
    "pool": chain("c", nodeSelector={"a.io/b": "c"}, tolerations=[{"operator": "Exists"}]),
    "spelt out": chain("c", throughput="94.1 Mbits/sec"),
    "two cpus": chain("c", cpusPerCore=2),
    "sources": chain("c", ingress={"vxlan": {"allowedSources": ["10.0.0.0/8", "fd00::1"]}}),
    "labelled": described(labels={"a.io/b": ""}, annotations={"A.io/Note": "any text"}),
    "empty namespace": described(namespace=""),
    "sender": profile("p", 0.0013, base=-0.022),
    "whole": cpu(perMpps=1),
    "points": cpu(points=[{"atMBps": 10, "cores": 0.1}]),
    "typed": resource("ElementProfile", "p", {"type": "logger"}),
}

# The manifest, and words that both refusals have.
REFUSED = {
    "pods at the egress": (chain("c", egress={"pods": PODS}), "pods"),
    "pods and vxlan": (chain("c", ingress={"pods": PODS, "vxlan": {}}), "no other kind of port"),
    "pods with a service": (chain("c", ingress={"pods": PODS, "service": {}}), "has no service"),
    "no selector": (chain("c", ingress={"pods": {}}), "selector"),
    "no values": (
        chain(
            "c",
            ingress={"pods": {"selector": {"matchExpressions": [{"key": "a", "operator": "In"}]}}},
        ),
        "need values",
    ),
    "no unit": (chain("c", throughput="50"), "with a unit"),
    "number": (chain("c", throughput=50), "throughput"),
    "zero": (chain("c", throughput="0.0MB/s"), "above zero"),
    "bits or bytes": (chain("c", throughput="5mb/s"), "with a unit"),
    "newline": (chain("c", throughput="5MB/s\n"), "with a unit"),
    "misspelt": (chain("c", packetsize=64), "packetsize"),
    "quoted": (chain("c", packetSize="64"), "packetSize"),
    "small": (chain("c", packetSize=10), "packetSize"),
    "policy": (chain("c", cpuPolicy="shared"), "cpuPolicy"),
    "empty": (resource("ServiceChain", "c", {"throughput": "1MB/s", "elements": []}), "elements"),
    "twice": (chain("c", element("a"), element("a")), "a name of its own"),
    "capitals": (chain("c", element("Filter")), "lower-case letters"),
    "chain name": (chain("My_Chain"), "metadata.name"),
    "config": (chain("c", element("a", config=[1])), "config"),
    "vni": (chain("c", ingress={"vxlan": {"vni": 1 << 24}}), "vni"),
    "host and port": (chain("c", egress={"vxlan": {"remote": "a:4789"}}), "with no port"),
    "two kinds": (chain("c", ingress={"vxlan": {}, "sink": {}}), "only one of"),
    "no remote": (chain("c", egress={"service": {"type": "NodePort"}}), "need a remote"),
    "no vxlan": (chain("c", egress={"sink": {}, "service": {}}), "only a vxlan or nsh port"),
    "no path": (chain("c", ingress={"nsh": {}}), "spi"),
    "one interface": (chain("c", ingress=NET1, egress=NET1), "an interface each"),
    "far network": (
        chain("c", ingress={"interface": {"name": "net1", "network": "other/left"}}),
        "lower-case letters",
    ),
    "selector": (chain("c", nodeSelector={"a": "b c"}), "label value"),
    "toleration": (chain("c", tolerations=[{"value": "x"}]), "needs a key"),
    "seconds": (chain("c", tolerations=[{"key": "k", "tolerationSeconds": 1}]), "NoExecute"),
    "shared cpus": (chain("c", cpusPerCore=2, cpuPolicy="Shared"), "needs the cpuPolicy"),
    "named source": (chain("c", ingress={"vxlan": {"allowedSources": ["host"]}}), "or a network"),
    "label": (described(labels={"a": "b c"}), "metadata.labels"),
    "label key": (described(labels={"a b": "c"}), "metadata.labels"),
    "annotation key": (described(annotations={"a b": "c"}), "metadata.annotations"),
    "long annotation": (described(annotations={"a": "x" * 300_000}), "metadata.annotations"),
    "no slope": (cpu(base=0.1), "needs perMBps"),
    "negative": (cpu(perMBps=-1), "perMBps"),
    "both": (cpu(perMBps=1, points=[{"atMBps": 1, "cores": 1}]), "cannot be combined"),
}
