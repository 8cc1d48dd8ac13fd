"""Cuts off each flow once it has carried so many bytes."""

from coco_elements.sdk import FlowConfig, Packet, PacketElement


class QuotaConfig(FlowConfig):
    max_bytes: int = 1_000_000


class Quota(PacketElement[QuotaConfig]):
    flow_state = [("bytes", "i8")]

    def handle(self, packet: Packet) -> None:
        if packet.flow is not None:
            packet.flow["bytes"] += len(packet.frame)
            if packet.flow["bytes"] > self.config.max_bytes:
                packet.drop("over_quota")
