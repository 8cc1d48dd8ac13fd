"""The quickstart and the gateway example, with their commands as they are printed."""

import re
from xml.etree import ElementTree

from testbed.cluster import constants
from testbed.cluster.shell import kubectl, wait_for
from tests.support.manual import blocks, page


def test_the_quickstart(space, pods, tmp_path):
    first, *steps, last = blocks(page("quickstart.md"), "sh")
    assert all("kind" in block for block in (first, last))
    (tmp_path / "examples").symlink_to(constants.CHECKOUT / "examples")
    shown = space.shell("bash", "-ec", "\n".join([f"cd {tmp_path}", *steps])).stdout
    expected = "Welcome to nginx", "3 selected, 3 attached", "\nblocked\n", '"pod": "shop-'
    for text in (*expected, "core-2", "demo (100MB/s): Ready", "denied", "Running"):
        assert text in shown
    assert "demo/ids" in {node.text for node in ElementTree.parse(tmp_path / "demo.svg").iter()}


def test_the_gateway(space, pods):
    example = constants.CHECKOUT / "examples/gateway.yaml"
    kubectl("label", "namespace", space.name, "pod-security.kubernetes.io/enforce-")
    space.kubectl("apply", "-f", example)
    pods.attached("gateway-client", chain_name="gateway")
    space.kubectl("wait", "--for=condition=Ready", "pods", "--all", "--timeout=2m")
    request, log = re.findall(r"(?m)^#   (kubectl .*)", example.read_text())
    assert "Welcome to nginx" in space.shell("sh", "-c", request).stdout
    wait_for("the log", lambda: "192.0.2.1 - -" in space.shell("sh", "-c", log).stdout, 30)
