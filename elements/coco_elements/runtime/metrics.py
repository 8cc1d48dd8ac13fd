"""A core's report in the Prometheus text format."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from coco_elements.report import CoreReport

# The report's field, the metric's name (a counter's ends in _total), and its help.
_CORE = (
    ("cpu_seconds", "core_cpu_seconds_total", "CPU time of the core's process."),
    ("scheduler_seconds", "scheduler_cpu_seconds_total", "CPU time spent on dividing the core."),
    ("records_lost", "records_lost_total", "Flow and alert records that could not be written."),
    ("kernels_compiled", "kernels_compiled", "Kernels that the cache lacked at start."),
)
_CHAIN = (
    ("packets_in", "chain_packets_in_total", "Packets that reached the chain's ports."),
    ("packets_out", "chain_packets_out_total", "Packets that left by the chain's ports."),
    ("link_in", "chain_link_packets_in_total", "Packets taken from other cores."),
    ("link_out", "chain_link_packets_out_total", "Packets that other cores took."),
    ("queued", "chain_queued_packets", "Packets in buffers, or on their way to another core."),
)
_STAGE = (
    ("packets", "element_packets_total", "Packets that an element or port handled."),
    ("bytes", "element_bytes_total", "Bytes that an element or port handled."),
    ("offered_packets", "element_offered_packets_total", "Packets that arrived or were shed."),
    ("offered_bytes", "element_offered_bytes_total", "Bytes that arrived or were shed."),
    ("cpu_seconds", "element_cpu_seconds_total", "CPU time of an element or port."),
    ("queued", "element_buffer_packets", "Packets waiting before an element or port."),
    ("fill", "element_buffer_fill_ratio", "How full its fullest buffer is."),
)


def _family(name: str, text: str, *labels: str) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"coco_{name}", text, labels=("core", *labels))


class _Snapshot(Collector):
    def __init__(self, report: CoreReport) -> None:
        self._report = report

    def collect(self) -> Iterator[Metric]:
        report, core = self._report, self._report.core
        chains = {(core, name): chain for name, chain in report.chains.items()}
        stages = {
            (*at, name): s for at, chain in chains.items() for name, s in chain.stages.items()
        }
        for table, labels, sources in (
            (_CORE, (), {(core,): report}),
            (_CHAIN, ("chain",), chains),
            (_STAGE, ("chain", "element"), stages),
        ):
            for field, name, text in table:
                family = _family(name, text, *labels)
                for values, source in sources.items():
                    family.add_metric(values, getattr(source, field))
                yield family
        for field, name, text, label in (
            ("drops", "drops_total", "Packets dropped, by reason.", "reason"),
            ("events", "element_events_total", "What an element counted besides.", "event"),
        ):
            family = _family(name, text, "chain", "element", label)
            for at, stage in stages.items():
                for key, count in getattr(stage, field).items():
                    family.add_metric((*at, key), count)
            yield family
        links = _family("link_up", "Whether the link to another core is connected.", "peer")
        for peer, connected in report.links.items():
            links.add_metric((core, peer), connected)
        yield links


def render(report: CoreReport) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(report))
    return generate_latest(registry)
