import re

from coco.control.backend import PortName
from coco.kube.resources import names


def test_every_chain_name_gives_a_service_name_of_its_own():
    chains = ["web", "a.b", "a-b", "1st", "x" * 55, "x" * 56, "x" * 253]
    found = {names.service_name(PortName(chain, ":ingress")) for chain in chains}
    assert len(found) == len(chains)
    assert all(re.fullmatch("[a-z][-a-z0-9]{0,62}", name) for name in found)
    assert "web-ingress" in found
