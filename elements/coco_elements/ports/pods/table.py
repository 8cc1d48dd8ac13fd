"""The pods that are attached to a chain, in a form that kernels can search by address."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.ports.sockets.messages import socket_addresses
from coco_elements.protocol import pod_tunnel
from coco_elements.protocol.plan import BUCKETS, AttachedPod
from coco_elements.protocol.pod_tunnel import Key
from coco_elements.sdk import Flows, FlowTable, Int64s, inline, kernel, records, wide
from coco_elements.sdk.flows import Keys
from coco_elements.sdk.headers import BUCKET_VERSION, flow_hash, is_ascending
from coco_elements.sdk.octets import mix

NO_POD = -1
_SLOT = np.dtype([("high", "i8"), ("low", "i8"), ("version", "i4"), ("pod", "i4")])
_POD = np.dtype([("address", "i8"), ("vni", "i8"), ("mac", "i8")])
Slots = Annotated[NDArray[Any], records(_SLOT)]
Pods = Annotated[NDArray[Any], records(_POD)]


class Index(NamedTuple):
    slots: Slots  # a hash table with linear probing, in which an empty slot has the version 0
    pods: Pods  # each pod's tunnel address and key


@inline
def _slot_of(slots: Slots, version: int, high: int, low: int) -> int:
    """Returns the slot that has this address, or else the empty one where it belongs."""
    at = mix(mix(high) ^ low) & len(slots) - 1
    while slots[at]["version"]:
        if (
            slots[at]["low"] == low
            and slots[at]["high"] == high
            and slots[at]["version"] == version
        ):
            break
        at = at + 1 & len(slots) - 1
    return at


@inline
def find_pod(slots: Slots, version: int, high: int, low: int) -> int:
    """Returns the number of the pod that has this address, or NO_POD."""
    slot = slots[_slot_of(slots, version, high, low)]
    return wide(slot["pod"]) if slot["version"] else NO_POD


@kernel
def _fill(slots: Slots, given: Slots) -> None:
    for i in range(len(given)):
        slots[_slot_of(slots, given[i]["version"], given[i]["high"], given[i]["low"])] = given[i]


@kernel
def _find_flows(gone: Slots, staying: Slots, keys: Keys, rows: Int64s) -> int:
    """Moves the rows of the flows of pods that are gone to the front, and returns how many.

    A flow between two pods has a row for each of them, and that of a pod that stays is kept.
    """
    count = 0
    for row in rows:
        key = keys[row]
        version = wide(key["version"])
        src_gone = find_pod(gone, version, key["src_high"], key["src_low"]) != NO_POD
        dst_gone = find_pod(gone, version, key["dst_high"], key["dst_low"]) != NO_POD
        if not src_gone and not dst_gone:
            continue
        src_stays = find_pod(staying, version, key["src_high"], key["src_low"]) != NO_POD
        dst_stays = find_pod(staying, version, key["dst_high"], key["dst_low"]) != NO_POD
        of_src = (flow_hash(key, BUCKET_VERSION) ^ is_ascending(key)) & BUCKETS - 1
        if (src_stays and not src_gone and key["bucket"] == of_src) or (
            dst_stays and not dst_gone and key["bucket"] == of_src ^ 1
        ):
            continue
        rows[count] = row
        count += 1
    return count


def _slot(address: IPv4Address | IPv6Address, pod: int) -> tuple[int, int, int, int]:
    packed = address.packed.rjust(16, b"\0")
    high, low = (int.from_bytes(half, signed=True) for half in (packed[:8], packed[8:]))
    return high, low, address.version, pod


class PodTable:
    """It never changes. A new list of pods makes a new table."""

    def __init__(self, pods: Sequence[AttachedPod] = ()) -> None:
        self.pods = pods
        given = [_slot(a, number) for number, pod in enumerate(pods) for a in pod.addresses]
        slots = np.zeros(4 << len(given).bit_length(), _SLOT)
        if given:
            _fill(slots, np.array(given, _SLOT))
        tunnels = [(int(pod.address), *Key.parse(pod.key)) for pod in pods]
        self.index = Index(slots, np.array(tunnels, _POD))
        self.socket_addresses = socket_addresses(self.index.pods["address"], pod_tunnel.PORT)
        self.names = {str(address): pod.name for pod in pods for address in pod.addresses}
        self.tunnel_addresses = frozenset(address for address, _, _ in tunnels)

    def missing_from(self, newer: "PodTable") -> list[AttachedPod]:
        keys = {pod.key for pod in newer.pods}
        return [pod for pod in self.pods if pod.key not in keys]

    def take_flows_of(self, gone: "PodTable", flows: FlowTable, chain: str) -> Flows:
        """Removes and returns the flows of pods that have left this table."""
        rows = flows.rows(chain)
        count = _find_flows(gone.index.slots, self.index.slots, flows.keys, rows)
        return flows.take_rows(rows[:count])


NO_PODS = PodTable()
