"""Manifests as dictionaries, and what they resolve to."""

import yaml

from coco.api.chain import ServiceChain
from coco.api.profile import ElementProfile
from coco.manifests.resolve import resolve


def resource(kind, name, spec):
    return {
        "apiVersion": "coco-sfc.io/v1alpha1",
        "kind": kind,
        "metadata": {"name": name},
        "spec": spec,
    }


def profile(name, per_mbps, kind="classifier", **more):
    return resource("ElementProfile", name, {"type": kind, "cpu": {"perMBps": per_mbps, **more}})


def element(name, profile="classifier", **more):
    return {"name": name, "profile": profile, **more}


def chain(name, *elements, throughput="1MB/s", **more):
    spec = {"throughput": throughput, "elements": list(elements) or [element("a")], **more}
    return resource("ServiceChain", name, spec)


def text(*resources):
    return yaml.safe_dump_all(resources, sort_keys=False)


def requests(*resources):
    profiles = {
        item["metadata"]["name"]: ElementProfile.model_validate(item)
        for item in resources
        if item["kind"] == "ElementProfile"
    }
    return {
        item["metadata"]["name"]: resolve(ServiceChain.model_validate(item), profiles)
        for item in resources
        if item["kind"] == "ServiceChain"
    }
