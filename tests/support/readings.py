"""Reports and readings of one core whose element `slow` serves packets at a given rate."""

from coco.control.observe.report_history import ReportHistory
from coco_elements.protocol.plan import EGRESS, INGRESS
from coco_elements.protocol.report import ChainReport, CoreReport, StageReport
from testbed.manifests import chain, element, profile, requests

CHAIN = requests(chain("c", element("slow"), element("after"), throughput="1000pps"))["c"].chain


def report(seconds, entered, served, busy=1.0, incarnation="x"):
    """`slow` takes 80% of the busy time. What it does not serve queues, and then overflows."""
    came, went = round(entered * seconds), round(served * seconds)
    queued = min(8192, came - went)

    def stage(packets, offered, cpu, **more):
        counts = {"packets": packets, "bytes": 100 * packets, "offered_packets": offered}
        return StageReport(**counts, cpu_seconds=cpu * busy * seconds, **more)

    weighted = came - queued
    stages = {
        INGRESS: stage(went + queued, came, 0.05),
        "slow": stage(went, came, 0.8, queued=queued, fill=queued / 8192),
        "after": stage(went, weighted, 0.1),
        EGRESS: stage(went, weighted, 0.05),
    }
    return CoreReport(
        core="core",
        incarnation=incarnation,
        uptime=seconds,
        cpus=(0,),
        cpu_seconds=busy * seconds,
        idle_seconds=(1 - busy) * seconds,
        chains={"c": ChainReport(packets_in=came, queued=queued, stages=stages)},
    )


def reading(*rates, start=0.0, **more):
    history = ReportHistory()
    for seconds in (0.1, 0.2, 0.3):
        history.add(report(start + seconds, *rates, **more))
    return history.reading


def costing(per_mbps):
    """At 20 kpps of 100 bytes `slow` is seen to take 40% of its core."""
    elements = element("slow", "p"), element("after")
    resources = profile("p", per_mbps), chain("c", *elements, throughput="1000pps", packetSize=100)
    return {"c": requests(*resources)["c"].chain}, {"core": reading(20_000, 20_000, busy=0.5)}
