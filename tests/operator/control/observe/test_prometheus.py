"""A real Prometheus scrapes a real core, through a proxy that can spoil what it passes on."""

import asyncio
import http.server
import itertools
import json
import math
import re
import shutil
import subprocess
import threading
import time

import pytest

from coco.control.observe.load_meter import LoadMeter
from coco_elements.protocol.plan import GeneratorPlan
from testbed.cores import CoreGroup, element, hold_tcp_port, route
from tests.support.cores import frozen
from tests.support.forked_core import ForkedCore

pytestmark = pytest.mark.skipif(
    not shutil.which("prometheus"), reason="prometheus is not installed"
)
PPS = 2000


def tenfold(text):
    """Marks what comes by way of Prometheus."""
    pattern = r"(?m)^(coco_element_(?:packets|frames)_total\{.*\}) (.*)$"
    return re.sub(pattern, lambda found: f"{found[1]} {float(found[2]) * 10}", text)


class Proxy(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        text = self.server.core.request("GET", "/metrics")
        names = "coco_core_uptime_seconds", "coco_chain_packets_in_total"
        uptime, packets = (float(re.search(rf"(?m)^{name}\{{.* (.*)$", text)[1]) for name in names)
        self.server.counts[uptime] = packets
        body = self.server.spoil(tenfold(text)).encode()
        self.send_response(200)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def monitoring(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prometheus")
    with (
        hold_tcp_port() as holder,
        CoreGroup(folder, "a", launch=ForkedCore) as pool,
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy,
    ):
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        steps = GeneratorPlan(pps=PPS), element("log", "logger"), GeneratorPlan()
        pool.run(route(1, *((step, "a") for step in steps)))
        proxy.core, proxy.spoil, proxy.url = pool["a"], str, f"http://{address}"
        proxy.counts = {}  # by the core's uptime, the packets in each scrape and each report
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        targets = [{"targets": [f"127.0.0.1:{proxy.server_port}"]}]
        # Two jobs, as when a PodMonitor and an annotation both find a pod.
        jobs = [{"job_name": name, "static_configs": targets} for name in ("one", "two")]
        config = {"global": {"scrape_interval": "500ms"}, "scrape_configs": jobs}
        (folder / "prometheus.yml").write_text(json.dumps(config))
        command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        with subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=folder) as server:
            proxy.prometheus = server
            yield proxy
            server.kill()
        proxy.shutdown()


def is_true_rate(pps, counts):
    """Whether the core's counter rose at this rate between two of the times that it was read."""
    pairs = itertools.combinations(reversed(counts.copy().items()), 2)
    return any(math.isclose(pps, (n - m) / (t - s)) for (t, n), (s, m) in pairs)


async def until(monitoring, meter, source, problem=None):
    """Checks on the way that every reading is one that the core's own counters bear out."""
    deadline = time.monotonic() + 120
    while True:
        await asyncio.sleep(0.2)
        report = monitoring.core.report()
        monitoring.counts[report.uptime] = report.chains["c"].packets_in
        if reading := meter.read({"a": report}).get("a"):
            chain = reading.steady.chains["c"]
            assert is_true_rate(chain.entered * 1e6, monitoring.counts)
            seen = "prometheus" if chain.stages["log"].served.mpps > 5 * chain.entered else "core"
            said = meter.problems.get("a")
            if seen == source and (
                problem in " ".join(said[:2]) if said and problem else said == problem
            ):
                return
        assert time.monotonic() < deadline, meter.problems


def without(name):
    return lambda text: re.sub(rf"(?m)^{name}\{{.*\n", "", text)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda _: "", "no series"),
        (lambda text: re.sub(r"(?m)^(coco_element_bytes_total\S+) .*", r"\1 NaN", text), "is nan"),
        (without("coco_element_packets_total"), "series are missing"),
        (without(r"coco_element_\w+"), "series are missing"),
        (lambda text: text.replace('incarnation="', 'incarnation="x'), "no series of this process"),
        (lambda text, first=[]: first.append(text) or first[0], "over 3 s old"),
    ],
    ids=["empty", "nan", "one series dropped", "elements dropped", "another process", "stale"],
)
def test_a_bad_reading_is_no_zero_load(monitoring, spoil, words):
    async def scenario():
        meter, monitoring.spoil = LoadMeter(monitoring.url, stale_seconds=3), str
        await until(monitoring, meter, "prometheus")
        monitoring.spoil = spoil
        await until(monitoring, meter, "core", words)
        assert meter.problems["a"].reason == "MetricsStale"

    asyncio.run(scenario())


def test_while_prometheus_is_down_the_cores_are_read_and_it_is_said(monitoring):
    async def scenario():
        meter, monitoring.spoil = LoadMeter(monitoring.url, stale_seconds=10), str
        await until(monitoring, meter, "prometheus")
        with frozen(monitoring.prometheus):
            await until(monitoring, meter, "core", "PrometheusDown")
        await until(monitoring, meter, "prometheus")
        await until(monitoring, LoadMeter(f"{monitoring.url}/nothing"), "core", "refused the query")

    asyncio.run(scenario())
