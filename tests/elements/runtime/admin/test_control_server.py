import json
import socket
from urllib.error import HTTPError

import pytest
from prometheus_client.parser import text_string_to_metric_families

from coco_elements.protocol.plan import ChainPlan, CorePlan, GeneratorPlan, Push
from coco_elements.runtime.links import framing
from testbed.cores import Core, element, route, until

SOURCE, SINK = GeneratorPlan(pps=10_000, flows=4), GeneratorPlan()
QUARTER = element("filter", "classifier", rules=[{"action": "drop", "src": "198.18.0.0"}])
SIMPLE = route(1, (SOURCE, "a"), (QUARTER, "a"), (SINK, "a"))


def refusal(core, *request, **more):
    with pytest.raises(HTTPError) as caught:
        core.request(*request, **more)
    with caught.value as response:
        return response.code, response.read().decode()


def body(**plan):
    return Push(plan=CorePlan(**plan)).model_dump_json().encode()


def test_control_needs_the_pools_token(start):
    rig = start("a")
    rig.run(SIMPLE)
    for token in (None, "another", "é"):
        for request in (("GET", "/report"), ("PUT", "/plan", body(core="a")), ("POST", "/drain")):
            assert refusal(rig["a"], *request, token=token)[0] == 401
    before = rig.totals()[1]
    until(lambda: rig.totals()[1] > before)
    assert rig["a"].request("GET", "/healthz", token=None) == "ok\n"


def test_a_bad_plan_is_refused_and_the_old_one_runs_on(start):
    rig = start("a")
    rig.run(SIMPLE)
    running = rig["a"].report().plan
    unsent = route(2, (SOURCE, "a"), (element("x", "alert"), "a"), (SINK, "a"))
    for data, words in (
        (b"{", "Invalid JSON"),
        (body(core="b"), "not b"),
        (body(core="a", chains=[ChainPlan(name="c", route=unsent)]), "not sent"),
    ):
        status, text = refusal(rig["a"], "PUT", "/plan", data)
        assert status == 400
        assert words in text
    assert rig["a"].report().plan == running


def test_an_element_that_cannot_be_built_is_reported(start):
    rig = start("a")
    rig.run(route(1, (SOURCE, "a"), (element("x", "nope"), "a"), (SINK, "a")))
    until(lambda: rig.totals()[3]["stage_failed"])
    assert "no element type nope" in rig.chains()["a"].stages["x"].error


def test_a_link_needs_the_pools_token(start, tmp_path):
    rig = start("b")
    rig.cores["a"] = Core("a", tmp_path, token="another")
    rig["a"].wait()
    rig.push(ChainPlan(name="c", route=route(1, (SOURCE, "a"), (QUARTER, "b"), (SINK, "b"))))
    until(lambda: rig.totals()[2] > 5000)
    assert rig["a"].report().links == {"b": False}
    assert rig.chains()["b"].link_in == 0
    for junk in (b"\xff" * 64, framing.head(framing.Kind.PACKETS, framing.Lane("c"))):
        with socket.create_connection(("127.0.0.1", rig["b"].ports["link"]), 10) as stranger:
            stranger.sendall(junk)
            assert stranger.recv(100) == b""
    assert rig["b"].request("GET", "/healthz")


def test_metrics_count_by_element_and_drop_reason(start):
    rig = start("a")
    rig.run(SIMPLE)
    until(lambda: rig.totals()[0] > 1000)
    packets_in, packets_out, _, _ = rig.drain()
    families = text_string_to_metric_families(rig["a"].request("GET", "/metrics", token=None))
    samples = {
        (sample.name, sample.labels.get("element"), sample.labels.get("reason")): sample.value
        for family in families
        for sample in family.samples
    }
    assert samples["coco_chain_packets_in_total", None, None] == packets_in
    assert samples["coco_chain_packets_out_total", None, None] == packets_out
    assert samples["coco_element_packets_total", "filter", None] == packets_in
    assert samples["coco_element_bytes_total", "filter", None] == packets_in * 512
    assert samples["coco_drops_total", "filter", "denied"] == (packets_in + 3) // 4


def test_a_deposed_leader_is_refused_also_after_a_restart(start):
    rig = start("a")
    rig.run(SIMPLE)
    core = rig["a"]
    running = json.loads(core.request("GET", "/report", term=7))["plan"]
    for _ in range(2):
        assert refusal(core, "PUT", "/plan", body(core="a"), term=6)[0] == 409
        assert json.loads(core.request("GET", "/report", term=7))["plan"] == running
        core.stop(kill=True)
        core.start()
        core.wait()
    assert json.loads(core.request("PUT", "/plan", body(core="a"), term=8))["plan"] != running
