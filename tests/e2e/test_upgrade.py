"""Installs the last release from git history, and upgrades it to the working tree under traffic."""

import pytest
import yaml

from testbed import release
from testbed.cluster import images, lifecycle
from testbed.cluster.shell import wait_for
from testbed.manifests import chain, element
from testbed.namespace import operator_pods
from tests.e2e.support.hosts import CLIENT, INSIDE, PORTS, assert_intact

NAT = {"address": "198.18.200.50", "sources": [INSIDE[CLIENT]]}
GATEWAY = chain("web", element("firewall", "firewall"), element("nat", "nat", config=NAT), **PORTS)


@pytest.fixture
def installed_release(image_tag):
    """Puts the release in the working tree's place. Returns the names of its two images."""
    release.tree_or_skip()
    try:
        yield lifecycle.install_release()
    finally:
        lifecycle.install(image_tag)
        lifecycle.unload_other_images(image_tag)


def image_of(pod):
    return pod["spec"]["containers"][0]["image"]


def core_of(space, name):
    (core,) = {replica["core"] for replica in space.wait(name)["status"]["elements"]}
    return space.get("pod", core)


def test_a_connection_and_a_plug_in_of_the_release_outlive_the_upgrade(
    installed_release, space, hosts, image_tag
):
    old_image, plug_in_image = installed_release
    new_image = f"{images.REPOSITORY}:{image_tag}"
    costs, metered = yaml.safe_load_all((release.tree() / "examples/plugin/chain.yaml").read_text())
    metered["spec"] |= {"image": plug_in_image, "throughput": "1kpps"}
    quota = metered["spec"]["elements"][0]["config"]
    quota["maxBytes"] = 10**12
    space.apply(GATEWAY, costs, metered)
    hosts.connect(space.wait("web"))
    assert {image_of(pod) for pod in operator_pods().values()} == {old_image}
    assert image_of(core_of(space, "web")) == old_image
    plug_in_pod = core_of(space, "metered")["metadata"]["name"]
    plug_in_before = space.pods()[plug_in_pod]

    def wait_for_more(amount, metric, **labels):
        before = space.metric(metric, **labels)
        wait_for(f"{metric} to rise", lambda: space.metric(metric, **labels) > before + amount)

    transfer = hosts.begin_transfer(megabytes=10_000, rate=0.2)
    wait_for_more(200_000, "coco_element_bytes_total", element="nat")

    lifecycle.install(image_tag)
    wait_for(
        "the gateway's old core to go",
        lambda: sorted(map(image_of, space.items("pods"))) == sorted([new_image, plug_in_image]),
    )
    assert image_of(core_of(space, "web")) == new_image
    for name in ("firewall", "nat"):
        assert space.metric("coco_element_events_total", element=name, event="flows_adopted") > 0
    wait_for_more(200_000, "coco_element_bytes_total", element="nat")
    assert transfer.poll() is None
    assert_intact(hosts.end_transfer(transfer))
    reasons = {event["reason"] for event in space.get("events")["items"]}
    assert reasons & {"CoreReplaced", "NoHandover"} == {"CoreReplaced"}

    # The plug-in's core is still the release's. It carries packets, and obeys the new operator.
    wait_for_more(100, "coco_chain_packets_out_total", chain="metered")
    assert space.metric("coco_drops_total", chain="metered") == 0
    quota["maxBytes"] = 1
    space.apply(metered)
    space.wait("metered")
    wait_for_more(100, "coco_drops_total", chain="metered", reason="over_quota")
    assert space.metric("coco_element_events_total", chain="metered", event="flows_adopted") == 16
    assert space.pods()[plug_in_pod] == plug_in_before
