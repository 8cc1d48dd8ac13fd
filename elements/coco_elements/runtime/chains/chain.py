"""One chain on this engine: its plan, ports, pipelines and counters."""

import math
import time
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from coco_elements.builtin.rules.element import PacketFilter
from coco_elements.ports.pods.port import PodsPort
from coco_elements.ports.pods.table import NO_PODS, PodTable
from coco_elements.protocol.plan import EGRESS, ChainPlan, Cpu, ElementPlan, PodsPlan, Route
from coco_elements.protocol.report import ChainReport, StageReport
from coco_elements.runtime.chains.handover import Handover, Phase
from coco_elements.runtime.chains.hop import ERROR_SECONDS, Hop
from coco_elements.runtime.chains.hot_buckets import HotBuckets
from coco_elements.runtime.chains.pipeline import Pipeline, buckets_of
from coco_elements.runtime.chains.port_reader import PortReader, port_key
from coco_elements.runtime.context import EngineContext
from coco_elements.runtime.links.channel_inbox import LaneEntry
from coco_elements.runtime.links.framing import Kind, Lane
from coco_elements.runtime.links.sender import LinkCounts
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk import Batch, Element
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.state import retire

# How long packets from a link wait for a plan that their sender has and this core does not.
_PLAN_SECONDS = 2.0


class Chain:
    """Runs a chain's active pipeline, and a second one during a handover."""

    def __init__(self, name: str, context: EngineContext) -> None:
        self.name = name
        self.active: Pipeline | None = None  # the one that ports feed
        self.handover: Handover | None = None
        self.readers: dict[tuple[str, Hashable], PortReader] = {}
        self.idle_since = time.monotonic()  # since when it has had no plan
        self.hot_buckets = HotBuckets()
        self._context = context
        self._tasks: dict[str, Task] = defaultdict(Task)
        self._counts = LinkCounts()
        self._parser = Parser()
        self._peer_phases: dict[str, tuple[int, Phase]] = {}
        self._held_seconds = self._settled_at = 0.0
        self._pods = NO_PODS
        # Pods that were detached during a handover, when some flows were between two cores.
        self._detached: list[PodTable] = []

    @property
    def pipelines(self) -> list[Pipeline]:
        if self.handover:
            return [self.handover.old, self.handover.new]
        return [self.active] if self.active else []

    def apply_plan(self, plan: ChainPlan, now: float) -> None:
        """Starts, continues or abandons a handover, as the chain's new plan requires."""
        handover = self.handover
        if handover and not (plan.previous and plan.route.same_as(handover.new.route)):
            if handover.phase >= Phase.SWITCHED:
                self._settle(now)
            else:
                self.handover = None
                handover.abandon()
                for hop in handover.new.hops.values():
                    self._redirect(hop)
        if self.handover:
            self.handover.new.route = plan.route
        elif self.active and plan.route.same_as(self.active.route):
            self.active.route = plan.route
            if not plan.previous:
                self._forget_notices()
                self._announce(plan.route, Phase.SETTLED)
        else:
            self._forget_notices()
            self._switch_alone(plan.previous or plan.route, now)
            if plan.previous and self.active:
                self.handover = Handover(
                    self.name, self.active, self._build(plan.route), self._context
                )
            self._announce(plan.route, self.handover.phase if self.handover else Phase.SETTLED)
        self.open_ports()
        for stage, task in self._tasks.items():
            task.cpu = plan.cpu.get(stage, Cpu())

    def set_pods(self, pods: PodTable) -> None:
        """Replaces the attached pods, and ends the flows of those that are no longer attached."""
        gone = [] if pods is self._pods else self._pods.missing_from(pods)
        self._pods = pods
        if gone:
            self._end_flows(table := PodTable(gone))
            self._detached += [table] if self.handover else []

    def leave(self, now: float) -> None:
        """Stops serving the chain. Its counters stay."""
        if self.handover:
            self.handover.abandon()
        for pipeline in self.pipelines:
            for hop in pipeline.hops.values():
                for batch in hop.take_all():
                    hop.task.counters.drops["chain_changed"] += batch.wire_packets
            for processor in pipeline.processors.values():
                if isinstance(processor, Element) and processor.flows is not None:
                    retire(processor, self.name, processor.flows.take(self.name))
        self.active = self.handover = None
        self.idle_since = now
        self._forget_notices()
        self.open_ports()

    def advance(self, now: float) -> bool:
        """Takes the next steps of a handover, and says whether it made progress."""
        if not (handover := self.handover):
            return False
        before = handover.progress
        phases = {peer: self._phase_of(peer, handover.new.route) for peer in handover.peers}
        epoch, phase = handover.new.route.epoch, handover.phase
        if phase < Phase.SWITCHED and all(self._epoch_of(peer) == epoch for peer in handover.peers):
            handover.copy_ahead(now)
            if handover.phase != phase:
                self._announce(handover.new.route, handover.phase)
        if handover.phase < Phase.SWITCHED and handover.may_switch(phases):
            handover.switch(now)
            self.active = handover.new
            self.open_ports()
            self._announce(handover.new.route, Phase.SWITCHED)
        if handover.phase == Phase.SWITCHED and handover.advance(phases, now):
            self._settle(now)
        return handover.progress != before

    def admit(self, lane: Lane, batch: Batch, waited: float) -> bool:
        """Takes a batch from a link. Returns False if the batch must wait."""
        key, batch.backward, count = (lane.backward, lane.stage), lane.backward, batch.wire_packets
        pipeline = next((p for p in self.pipelines if p.route.epoch == lane.epoch), None)
        if pipeline is None:
            # The batch's route has either ended on this core, or has not reached it yet.
            early = self.active is None or lane.epoch > self.active.route.epoch
            if early and waited < _PLAN_SECONDS:
                return False
        pipeline = pipeline or self.active
        if pipeline is None or key not in pipeline.hops:
            self._tasks[lane.stage].counters.drops["chain_changed"] += batch.wire_packets
        else:
            hop = pipeline.hops[key]
            if pipeline.route.epoch == lane.epoch and lane.stage in pipeline.owned:
                if hop.buffer.full:
                    return False
                hop.enqueue(self._parser.parse(batch))
            elif hop.full():
                return False
            else:
                hop.push(self._parser.parse(batch))
        self._counts.received += count
        return True

    def entry_of(self, lane: Lane) -> LaneEntry | None:
        """Returns the hop to which `admit` would give all of a lane's packets, if there is one."""
        for pipeline in self.pipelines:
            hop = pipeline.hops.get((lane.backward, lane.stage))
            if pipeline.route.epoch == lane.epoch and hop and not hop.outboxes:
                return LaneEntry(hop, self._parser.step, self._counts)
        return None

    def handle_message(self, peer: str, kind: Kind, lane: Lane, body: bytearray) -> None:
        """Handles a peer's handover message, or the traffic rate of its replica."""
        if kind == Kind.PHASE:
            self._peer_phases[peer] = lane.epoch, Phase(int(body))
        elif kind == Kind.DEMAND:
            if self.active and (hop := self.active.hops.get((lane.backward, lane.stage))):
                hop.replica_share.record_peer_rate(peer, float(body), time.monotonic())
        elif self.handover:
            self.handover.handle_message(peer, kind, lane, body)

    def open_ports(self) -> None:
        """Opens the ports that the pipelines need, retries failed ones, and closes the rest."""
        me, wanted, opened = self._context.name, set(), []
        for stale in [key for key, reader in self.readers.items() if reader.port.is_stale()]:
            self.readers.pop(stale).close()
        for pipeline in self.pipelines:
            for stage in pipeline.route.stages[:: len(pipeline.route.stages) - 1]:
                plan = stage.work
                if isinstance(plan, ElementPlan) or me not in stage.owners + stage.relays:
                    continue
                key = stage.name, port_key(plan)
                wanted.add(key)
                task = self._tasks[stage.name]
                try:
                    if key not in self.readers:
                        self.readers[key] = PortReader(
                            (self.name, stage.name),
                            plan,
                            task,
                            self._parser,
                            self.hot_buckets,
                            self._context,
                        )
                except OSError as error:
                    pipeline.attach(stage.name, None)
                    pipeline.errors[stage.name] = str(error)
                    continue
                opened.append((pipeline, stage.name, self.readers[key].port))
        for key in self.readers.keys() - wanted:
            self.readers.pop(key).close()
        ingress = self.active.route.stages[0].work if self.active else None
        self._parser.pods = ingress if isinstance(ingress, PodsPlan) else None
        for (name, kind), reader in self.readers.items():
            assert self.active
            reader.port.backward = name == EGRESS
            if isinstance(reader.port, PodsPort):
                reader.port.table = self._pods
            stage = self.active.stages[name]
            current = not isinstance(stage.work, ElementPlan) and port_key(stage.work) == kind
            buckets = np.flatnonzero(buckets_of(stage, me)).tolist() if current else []
            reader.port.configure(stage.work if current else reader.port.plan, buckets)
            reader.connect(self.active.paths[name == EGRESS][0])
        for pipeline, name, port in opened:
            pipeline.attach(name, port)

    @property
    def has_broken_ports(self) -> bool:
        stale = any(reader.port.is_stale() for reader in self.readers.values())
        return stale or any(pipeline.errors for pipeline in self.pipelines)

    @property
    def queued(self) -> int:
        in_ports = sum(r.port.unsent + r.port.held for r in self.readers.values())
        return in_ports + self._counts.in_flight + sum(p.queued for p in self.pipelines)

    def report(self) -> ChainReport:
        for reader in self.readers.values():
            reader.collect()
        for pipeline in self.pipelines:
            for hop in pipeline.hops.values():
                hop.collect()
        all_counters = [task.counters for task in self._tasks.values()]
        served = {name for pipeline in self.pipelines for name in pipeline.owned}
        return ChainReport(
            epoch=self.active.route.epoch if self.active else None,
            settled=self.handover is None,
            held_seconds=self._held_seconds,
            settled_at=self._settled_at,
            packets_in=sum(counters.received for counters in all_counters),
            packets_out=sum(counters.sent for counters in all_counters),
            link_in=self._counts.received,
            link_out=self._counts.sent,
            queued=self.queued,
            exhausted=any(reader.port.exhausted for reader in self.readers.values()),
            hot=self.hot_buckets.hot(),
            stages={
                name: self._report_stage(name, task)
                for name, task in self._tasks.items()
                if name in served or task.packets or task.counters.drops
            },
        )

    def _report_stage(self, name: str, task: Task) -> StageReport:
        buffers = [hop.buffer for pipeline in self.pipelines for hop in pipeline.hops_into(name)]
        errors = [pipeline.errors.get(name) for pipeline in self.pipelines]
        ports = [reader.port for (stage, _), reader in self.readers.items() if stage == name]
        errors += [port.error for port in ports]
        errors += [task.error] if time.monotonic() - task.failed_at < ERROR_SECONDS else []
        return StageReport(
            packets=task.packets,
            bytes=task.bytes,
            frames=task.frames,
            batches=task.batches,
            sent=task.counters.sent,
            offered_packets=task.offered_packets,
            offered_bytes=task.offered_bytes,
            cpu_seconds=task.cpu_seconds,
            queued=sum(buffer.packets for buffer in buffers),
            fill=max((buffer.fill for buffer in buffers), default=0),
            drops=dict(task.counters.drops),
            events=dict(task.counters.events),
            rule_hits=dict(task.counters.rule_hits),
            latencies=ports[0].latencies() if ports else {},
            io_mode=ports[0].io_mode if ports else None,
            io_message=ports[0].io_message if ports else None,
            error=next(filter(None, errors), None),
            warning=next(filter(None, (port.warning() for port in ports)), None),
        )

    def _end_flows(self, gone: PodTable) -> None:
        for pipeline in self.pipelines:
            for element in pipeline.processors.values():
                if isinstance(element, Element) and element.flows:
                    flows = self._pods.take_flows_of(gone, element.flows, self.name)
                    retire(element, self.name, flows)

    def _build(self, route: Route) -> Pipeline:
        return Pipeline(self.name, route, self._tasks, self._counts, self._parser, self._context)

    def _switch_alone(self, route: Route, now: float) -> None:
        """Changes route without the other cores. Only state that stays on this core is kept."""
        if self.active is None:
            self.active = self._build(route)
        elif not route.same_as(self.active.route):
            self.handover = Handover(self.name, self.active, self._build(route), self._context)
            self._settle(now)
        self.active.route = route

    def _settle(self, now: float) -> None:
        """Ends the handover, leaving the new pipeline as the only one."""
        assert self.handover
        self.active = self.handover.new
        self.open_ports()
        self.handover.finish(self._redirect, now)
        self._held_seconds, self._settled_at = self.handover.held_seconds, time.time()
        peers, self.handover = self.handover.peers, None
        while self._detached:
            self._end_flows(self._detached.pop())
        for name, task in self._tasks.items():
            task.failed_at = -math.inf
            if isinstance(element := self.active.processors.get(name), PacketFilter):
                for removed in task.counters.rule_hits.keys() - element.rule_names:
                    del task.counters.rule_hits[removed]
        self.open_ports()
        self._announce(self.active.route, Phase.SETTLED, peers)

    def _redirect(self, old: Hop) -> None:
        """Moves an old hop's packets to the active pipeline, or drops them if the stage is gone."""
        assert self.active
        new = self.active.hops.get((old.lane.backward, old.lane.stage))
        for batch in old.take_all():
            if new:
                new.push(batch)
            else:
                old.task.counters.drops["chain_changed"] += batch.wire_packets

    def _epoch_of(self, peer: str) -> int | None:
        """Returns the route that a peer has last told of."""
        return self._peer_phases[peer][0] if peer in self._peer_phases else None

    def _phase_of(self, peer: str, route: Route) -> Phase:
        """Returns how far a peer has come in the handover to this route."""
        epoch, phase = self._peer_phases.get(peer, (-1, Phase.UNAWARE))
        if epoch == route.epoch:
            return phase
        return Phase.SETTLED if epoch > route.epoch and phase >= Phase.SWITCHED else Phase.UNAWARE

    def _announce(self, route: Route, phase: Phase, also: frozenset[str] = frozenset()) -> None:
        """Tells the route's other cores, and those in `also`, this core's phase."""
        peers = self.handover.peers if self.handover else route.cores - {self._context.name}
        for peer in peers | also:
            self._context.link(peer).notify(Kind.PHASE, Lane(self.name, route.epoch), b"%d" % phase)

    def _forget_notices(self) -> None:
        for link in self._context.links.values():
            link.forget_notices(self.name)
