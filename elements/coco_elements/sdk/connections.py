"""Follows TCP connections just far enough to know how long to remember them."""

from typing import Any

from coco_elements.sdk.headers import ICMP_ERROR, LATER_FRAGMENT, TCP
from coco_elements.sdk.jit import Bytes, inline, wide

_FIN, _SYN, _RST, _ACK = 0x01, 0x02, 0x04, 0x10
# A connection's phase is a set of these. It starts as 0.
_REPLIED, ESTABLISHED, _RESET, _FIRST_DONE, _SECOND_DONE = 1, 2, 4, 8, 16
# Time for the last segments to be sent again.
_CLOSED_SECONDS = 30.0


@inline
def _tcp_flags(frame: Bytes, flow: Any) -> int:
    if flow["protocol"] != TCP or flow["flags"] & (LATER_FRAGMENT | ICMP_ERROR):
        return 0
    return wide(frame[flow["l4"] + 13]) if flow["l4"] + 14 <= flow["end"] else 0


@inline
def is_closed(phase: int) -> bool:
    return bool(phase & _RESET or (phase & _FIRST_DONE and phase & _SECOND_DONE))


@inline
def opens(frame: Bytes, flow: Any) -> bool:
    return _tcp_flags(frame, flow) & (_SYN | _ACK | _RST) == _SYN


@inline
def track(frame: Bytes, flow: Any, side: int, phase: int, key: Any, open_seconds: float) -> int:
    """Returns the new phase, and sets the key's `idle` for it.

    Only a finished handshake earns the long timeout, so a flood of SYNs ages out.
    """
    flags = _tcp_flags(frame, flow)
    if not flags:
        return wide(phase)
    after = 0 if is_closed(phase) and opens(frame, flow) else wide(phase)
    if flags & _RST:
        after |= _RESET
    elif flags & _ACK:
        # If both ends go on talking, they have not believed that reset.
        after &= ~_RESET
        after |= _REPLIED if side else ESTABLISHED if after & _REPLIED else 0
    if flags & _FIN:
        after |= _SECOND_DONE if side else _FIRST_DONE
    key["idle"] = (
        _CLOSED_SECONDS if is_closed(after) else open_seconds if after & ESTABLISHED else 0
    )
    return after
