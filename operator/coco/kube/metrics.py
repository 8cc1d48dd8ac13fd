"""The operator's own Prometheus metrics, and the server for them and for its liveness probe."""

import contextlib
from collections.abc import AsyncIterator, Callable, Mapping

from aiohttp import web
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from coco.api.status import ChainStatus

PORT = 8080
_REGISTRY = CollectorRegistry()
ProcessCollector(registry=_REGISTRY)


def _counter(name: str, text: str, *labels: str) -> Counter:
    return Counter(f"coco_operator_{name}", text, labels, registry=_REGISTRY)


LEADER = Gauge("coco_operator_leader", "Whether this replica holds the Lease.", registry=_REGISTRY)
REQUESTS = _counter("api_requests", "API server requests, excluding watches.", "method", "code")
DECISIONS = _counter("decisions", "Moves and replacements that were decided.", "reason")
FAILURES = _counter("pass_failures", "Passes over a namespace that ended in an error.")
PASSES = Histogram(
    "coco_operator_pass_seconds", "Duration of a pass over a namespace.", registry=_REGISTRY
)


class Snapshot:
    """The metrics of one scrape, including the current state of each namespace."""

    def __init__(self) -> None:
        def gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"coco_operator_{name}", text, labels=("namespace", *labels))

        self._cores = gauge("cores", "CPUs of a namespace's core pods.")
        self._budget = gauge("core_budget", "The most CPUs that its core pods may have.")
        self._conditions = gauge(
            "chain_condition", "Whether the condition is True.", "chain", "type"
        )

    def add(self, name: str, cores: int, budget: int, chains: Mapping[str, ChainStatus]) -> None:
        self._cores.add_metric([name], cores)
        self._budget.add_metric([name], budget)
        for chain, status in chains.items():
            for item in status.conditions or ():
                self._conditions.add_metric([name, chain, item.type], item.status == "True")

    def collect(self) -> list[Metric]:
        return [*_REGISTRY.collect(), self._cores, self._budget, self._conditions]


@contextlib.asynccontextmanager
async def serving(
    address: str, liveness_error: Callable[[], str | None], describe: Callable[[Snapshot], None]
) -> AsyncIterator[None]:
    """Serves /healthz and /metrics for the duration of the block."""

    async def health(_: web.Request) -> web.Response:
        why = liveness_error()
        return web.Response(text=f"{why or 'ok'}\n", status=500 if why else 200)

    async def metrics(_: web.Request) -> web.Response:
        describe(snapshot := Snapshot())
        headers = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        return web.Response(body=generate_latest(snapshot), headers=headers)

    application = web.Application()
    application.add_routes([web.get("/healthz", health), web.get("/metrics", metrics)])
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, address, PORT).start()
        yield
    finally:
        await runner.cleanup()
