"""Reads a whole capture before it is used, so that a damaged one is refused at the start."""

from pathlib import Path
from typing import NamedTuple

from coco.cli.errors import BAD_INPUT, CommandError
from coco.manifests.loader import Diagnostic
from coco_elements.capture import pcap_file
from coco_elements.capture.link_types import ETHERNET


class CaptureInfo(NamedTuple):
    frames: int
    nanoseconds: bool  # whether its timestamps need nanosecond precision
    link_type: int  # Ethernet when it has several


def scan(path: Path) -> CaptureInfo:
    count, nanoseconds, kinds = 0, False, set()
    try:
        if path.exists() and not path.is_file():
            raise pcap_file.CaptureError("is not a regular file")
        for frame in pcap_file.read(path):
            count, nanoseconds = count + 1, nanoseconds or frame.time % 1000 > 0
            kinds.add(frame.link_type)
    except (OSError, pcap_file.CaptureError) as error:
        cause = f"cannot be read: {error.strerror}" if isinstance(error, OSError) else str(error)
        raise CommandError(BAD_INPUT, Diagnostic(str(path), None, cause)) from None
    return CaptureInfo(count, nanoseconds, kinds.pop() if len(kinds) == 1 else ETHERNET)
