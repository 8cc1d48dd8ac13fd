"""Tracks the state of TCP connections, as far as is needed to choose their idle timeouts."""

from typing import Any

from coco_elements.sdk.headers import ALREADY_OPEN, ICMP_ERROR, LATER_FRAGMENT, TCP
from coco_elements.sdk.jit import Bytes, inline, wide

_FIN, _SYN, _RST, _ACK = 0x01, 0x02, 0x04, 0x10
# A connection's phase is a combination of these bits, and starts as 0. The last two mean that the
# first or the second side has sent a FIN.
_REPLIED, ESTABLISHED, _RESET, _FIRST_DONE, _SECOND_DONE = 1, 2, 4, 8, 16
# A closed connection is kept this long, so that its last segments can be retransmitted.
_CLOSED_SECONDS = 30.0


@inline
def _tcp_flags(frame: Bytes, flow: Any) -> int:
    """Returns the TCP flags, or 0 if the frame has no TCP header of its own."""
    if flow["protocol"] != TCP or flow["flags"] & (LATER_FRAGMENT | ICMP_ERROR):
        return 0
    return wide(frame[flow["l4"] + 13]) if flow["l4"] + 14 <= flow["end"] else 0


@inline
def is_closed(phase: int) -> bool:
    """Says whether the connection was reset, or both sides have sent a FIN."""
    return bool(phase & _RESET or (phase & _FIRST_DONE and phase & _SECOND_DONE))


@inline
def opens(frame: Bytes, flow: Any) -> bool:
    """Says whether the frame is the SYN that starts a TCP connection."""
    return _tcp_flags(frame, flow) & (_SYN | _ACK | _RST) == _SYN


@inline
def track(frame: Bytes, flow: Any, side: int, phase: int, key: Any, open_seconds: float) -> int:
    """Returns the connection's phase after this frame, and sets its timeout in `key["idle"]`.

    `side` is 0 for the side that opened the connection and 1 for the other. The long timeout,
    `open_seconds`, applies only after a complete handshake, so the flows of a SYN flood expire
    soon.
    """
    flags = _tcp_flags(frame, flow)
    if not flags:
        return wide(phase)
    after = 0 if is_closed(phase) and opens(frame, flow) else wide(phase)
    if flow["flags"] & ALREADY_OPEN:
        after |= _REPLIED | ESTABLISHED
    if flags & _RST:
        after |= _RESET
    elif flags & _ACK:
        # Traffic after a reset shows that the endpoints did not accept the reset.
        after &= ~_RESET
        after |= _REPLIED if side else ESTABLISHED if after & _REPLIED else 0
    if flags & _FIN:
        after |= _SECOND_DONE if side else _FIRST_DONE
    key["idle"] = (
        _CLOSED_SECONDS if is_closed(after) else open_seconds if after & ESTABLISHED else 0
    )
    return after
