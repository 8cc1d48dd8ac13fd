"""Renders a core's report in the Prometheus text format."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from coco_elements.protocol import metric_names
from coco_elements.protocol.report import CoreReport


def _family(name: str, text: str, *labels: str) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(metric_names.PREFIX + name, text, labels=("core", *labels))


class _Snapshot(Collector):
    """Offers one report to the Prometheus client as metric families."""

    def __init__(self, report: CoreReport) -> None:
        self._report = report

    def collect(self) -> Iterator[Metric]:
        report, core = self._report, self._report.core
        chains = {(core, name): chain for name, chain in report.chains.items()}
        stages = {
            (*at, name): s for at, chain in chains.items() for name, s in chain.stages.items()
        }
        for table, labels, sources in (
            (metric_names.CORE, (), {(core,): report}),
            (metric_names.CHAIN, ("chain",), chains),
            (metric_names.STAGE, ("chain", "element"), stages),
        ):
            for field, name, text in table:
                family = _family(name, text, *labels)
                for values, source in sources.items():
                    family.add_metric(values, getattr(source, field))
                yield family
        for field, name, text, label in (
            ("drops", "drops_total", "Packets dropped, by reason.", "reason"),
            ("events", "element_events_total", "What an element counted besides.", "event"),
            ("rule_hits", "rule_hits_total", "Packets that a named rule decided on.", "rule"),
        ):
            family = _family(name, text, "chain", "element", label)
            for at, stage in stages.items():
                for key, count in getattr(stage, field).items():
                    family.add_metric((*at, key), count)
            yield family
        uptime = _family(
            metric_names.UPTIME, "Time since the core's process started.", "incarnation"
        )
        uptime.add_metric((core, report.incarnation), report.uptime)
        yield uptime
        links = _family("link_up", "Whether the link to another core is connected.", "peer")
        for peer, connected in report.links.items():
            links.add_metric((core, peer), connected)
        yield links


def render(report: CoreReport) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(report))
    return generate_latest(registry)
