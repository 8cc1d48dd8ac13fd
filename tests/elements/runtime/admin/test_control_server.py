import json
import socket
from urllib.error import HTTPError

import pytest
from prometheus_client.parser import text_string_to_metric_families

from coco_elements.protocol.plan import ChainPlan, CorePlan, GeneratorPlan, Push
from coco_elements.runtime.links import framing
from testbed.cores import Core, element, route, until
from tests.support.forked_core import ForkedCore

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


def test_control_needs_the_pools_token(start_cores):
    pool = start_cores("a")
    pool.run(SIMPLE)
    for token in (None, "another", "é"):
        for request in (("GET", "/report"), ("PUT", "/plan", body(core="a")), ("POST", "/drain")):
            assert refusal(pool["a"], *request, token=token)[0] == 401
    before = pool.totals()[1]
    until(lambda: pool.totals()[1] > before)
    assert pool["a"].request("GET", "/healthz", token=None) == "ok\n"


def test_a_bad_plan_is_refused_and_the_old_one_runs_on(start_cores):
    pool = start_cores("a")
    pool.run(SIMPLE)
    running = pool["a"].report().plan
    unsent = route(2, (SOURCE, "a"), (element("x", "alert"), "a"), (SINK, "a"))
    for data, words in (
        (b"{", "Invalid JSON"),
        (body(core="b"), "not b"),
        (body(core="a", chains=[ChainPlan(name="c", route=unsent)]), "not sent"),
    ):
        status, text = refusal(pool["a"], "PUT", "/plan", data)
        assert status == 400
        assert words in text
    assert pool["a"].report().plan == running


def test_an_element_that_cannot_be_built_is_reported(start_cores):
    pool = start_cores("a")
    pool.run(route(1, (SOURCE, "a"), (element("x", "nope"), "a"), (SINK, "a")))
    until(lambda: pool.totals()[3]["stage_failed"])
    assert "no element type nope" in pool.chains()["a"].stages["x"].error


def test_a_link_needs_the_pools_token(start_cores, tmp_path):
    pool = start_cores("b")
    pool.cores["a"] = Core("a", tmp_path, token="another", launch=ForkedCore)
    pool["a"].wait()
    pool.push(ChainPlan(name="c", route=route(1, (SOURCE, "a"), (QUARTER, "b"), (SINK, "b"))))
    until(lambda: pool.totals()[2] > 5000)
    assert pool["a"].report().links == {"b": False}
    assert pool.chains()["b"].link_in == 0
    for junk in (b"\xff" * 64, framing.head(framing.Kind.PACKETS, framing.Lane("c"))):
        with socket.create_connection(("127.0.0.1", pool["b"].ports["link"]), 10) as stranger:
            stranger.sendall(junk)
            assert stranger.recv(100) == b""
    assert pool["b"].request("GET", "/healthz")


def test_metrics_count_by_element_and_drop_reason(start_cores):
    pool = start_cores("a")
    pool.run(SIMPLE)
    until(lambda: pool.totals()[0] > 1000)
    packets_in, packets_out, _, _ = pool.drain()
    families = text_string_to_metric_families(pool["a"].request("GET", "/metrics", token=None))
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


def test_a_deposed_leader_is_refused_also_after_a_restart(start_cores):
    pool = start_cores("a")
    pool.run(SIMPLE)
    core = pool["a"]
    running = json.loads(core.request("GET", "/report", term=7))["plan"]
    for _ in range(2):
        assert refusal(core, "PUT", "/plan", body(core="a"), term=6)[0] == 409
        assert json.loads(core.request("GET", "/report", term=7))["plan"] == running
        core.stop(kill=True)
        core.start()
        core.wait()
    assert json.loads(core.request("PUT", "/plan", body(core="a"), term=8))["plan"] != running
