"""A port that reads frames from a capture file, or writes them to one."""

from itertools import islice
from pathlib import Path

from coco_elements.capture import pcap_file
from coco_elements.ports.base import BATCH, Port, StageCounters
from coco_elements.ports.sockets.offload import finish_large_frames
from coco_elements.protocol.plan import PcapPlan
from coco_elements.sdk import Batch
from coco_elements.sdk.headers import Parser


class PcapPort(Port[PcapPlan]):
    """Reads only as fast as the chain takes frames, so that none is lost to overload."""

    def __init__(self, chain: str, plan: PcapPlan, counters: StageCounters, parser: Parser) -> None:
        super().__init__(chain, plan, counters, parser)
        self._input = pcap_file.read(Path(plan.read)) if plan.read else None
        self._output = Path(plan.write).open("wb") if plan.write else None  # noqa: SIM115
        self.readable = self._input is not None
        self._write(pcap_file.file_header(plan.nanoseconds, plan.link_type))

    def receive(self) -> Batch | None:
        try:
            frames = list(islice(self._input or (), BATCH))
        except (OSError, pcap_file.CaptureError) as error:
            frames, self.error = [], f"cannot read {self.plan.read}: {error}"
        if not frames:
            self.readable, self.exhausted = False, True
            return None
        batch = Batch.of(self.chain, [frame.data for frame in frames])
        batch.packets["time"] = [frame.time for frame in frames]
        batch.packets["missing"] = [frame.missing for frame in frames]
        self.counters.received += len(batch)
        return self.parser.parse(batch)

    def send(self, batch: Batch) -> None:
        finish_large_frames(batch.data, batch.packets)
        details = batch.packets[["time", "missing"]].tolist()
        records = (
            pcap_file.record(
                pcap_file.Frame(data, time, missing, self.plan.link_type), self.plan.nanoseconds
            )
            for data, (time, missing) in zip(batch.frames(), details, strict=True)
        )
        if self._write(b"".join(records)):
            self.counters.sent += batch.wire_packets
        else:
            self.counters.drops["send_failed"] += batch.wire_packets

    def _write(self, data: bytes) -> bool:
        try:
            if self._output:
                self._output.write(data)
                self._output.flush()
        except OSError as error:
            self.error = f"cannot write {self.plan.write}: {error.strerror}"
            return False
        return True

    def close(self) -> None:
        if self._input:
            self._input.close()
        if self._output and not self.error:
            self._output.close()
