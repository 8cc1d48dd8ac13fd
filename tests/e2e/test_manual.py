"""The manual's commands for steering by VXLAN, as they are printed."""

import yaml

from testbed.cluster import constants
from testbed.cluster.shell import run, wait_for
from tests.e2e.support.hosts import CLIENT, OUTSIDE, SERVER
from tests.support.manual import blocks, page


def test_steering_by_vxlan(space, hosts):
    text = (constants.CHECKOUT / "examples/web.yaml").read_text()
    text = text.replace("client.example", OUTSIDE[CLIENT])
    space.apply(yaml.safe_load(text.replace("server.example", OUTSIDE[SERVER])))
    space.wait("web")
    for host, block in zip((CLIENT, SERVER), blocks(page("steering.md"), "sh"), strict=True):
        space.shell("bash", "-ec", f'ip() {{ command ip -n {host} "$@"; }}\n{block}')
    ping = "ip", "netns", "exec", CLIENT, "ping", "-c1", "-W1", "192.0.2.2"
    wait_for("a ping to pass", lambda: not run(*ping, check=False).returncode, 30)
    assert space.metric("coco_element_packets_total", element="ids") >= 2
