"""Run chains on this machine, as pinned processes, with no cluster and no root."""

import argparse
import ipaddress
from pathlib import Path

from coco.cli import flags
from coco.cli.errors import BAD_INPUT, CANNOT_SERVE, CommandError
from coco.cli.inputs import captures
from coco.cli.inputs.manifest_files import read_manifests
from coco.cli.views import terminal
from coco.manifests.loader import Diagnostic, Manifests
from coco.manifests.resolve import port_step
from coco_elements.protocol.plan import EGRESS, INGRESS, PcapPlan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_manifests(parser)
    flags.add_placement(parser)
    flags.add_policy(parser)
    flags.add_trust_profiles(parser)
    add = parser.add_argument
    add("--pcap", type=Path, metavar="IN", help="feed this capture to the first chain, then stop")
    add("--out", type=Path, metavar="OUT", help="write what leaves that chain to this pcap file")
    add("--duration", type=flags.number(float, 0), metavar="S", help="stop after this many seconds")
    add("--records", type=Path, metavar="FILE", help="add flow records and alerts to this file")
    add(
        "--listen",
        type=ipaddress.ip_address,
        default="127.0.0.1",
        metavar="ADDRESS",
        help="the address that VXLAN and NSH ports listen on (default 127.0.0.1)",
    )
    add(
        "--port",
        type=flags.number(int, 1, 65534),
        default=20000,
        help="the first UDP port to try for VXLAN and NSH ports (default 20000)",
    )


def _bad_file(path: Path, message: str) -> CommandError:
    return CommandError(BAD_INPUT, Diagnostic(str(path), None, message))


def _check_writable(path: Path, source: Path | None) -> None:
    try:
        if source and path.exists() and path.samefile(source):
            raise _bad_file(path, "is also the input, and would be overwritten")
        path.open("ab").close()
    except OSError as error:
        raise _bad_file(path, f"cannot be written: {error.strerror}") from None


def _use_capture(found: Manifests, source: Path, target: Path | None) -> None:
    """Replaces the first chain's ports with ones that read and write capture files."""
    requests = next(iter(found.requests.values()))
    name, request = next(iter(requests.items()))
    assert request.chain
    capture = captures.scan(source)
    writer = PcapPlan(
        write=str(target.resolve()) if target else None,
        nanoseconds=capture.nanoseconds,
        link_type=capture.link_type,
    )
    reader = port_step(INGRESS, PcapPlan(read=str(source.resolve())))
    steps = reader, *request.chain.steps[1:-1], port_step(EGRESS, writer)
    requests[name] = request._replace(
        chain=request.chain.model_copy(update={"steps": steps, "pods": None})
    )


def execute(arguments: argparse.Namespace) -> None:
    from coco.cli.views import live_run  # The control loop is slow to import.

    if arguments.out and not arguments.pcap:
        raise CommandError(BAD_INPUT, "--out needs --pcap")
    found = read_manifests(arguments.files)
    if arguments.pcap:
        _use_capture(found, arguments.pcap, arguments.out)
    for name, request in (pair for chains in found.requests.values() for pair in chains.items()):
        if request.chain and request.chain.pods:
            message = f"chain {name} selects pods, so it needs a cluster, or a capture from --pcap"
            raise CommandError(CANNOT_SERVE, message)
    for path in filter(None, (arguments.out, arguments.records)):
        _check_writable(path, arguments.pcap)
    totals = live_run.run_chains(found, arguments)
    overall = live_run.overall(totals, first_only=bool(arguments.pcap))
    if arguments.output == "json":
        chains = {name: live_run.as_json(chain) for name, chain in totals.items()}
        terminal.print_json(live_run.as_json(overall) | {"chains": chains})
        return
    for name, chain in totals.items():
        drops = "".join(f", {count:,} {reason}" for reason, count in sorted(chain.drops.items()))
        queued = f", {chain.queued:,} still queued" if chain.queued else ""
        counts = f"{chain.packets_in:,} packets in, {chain.packets_out:,} out"
        print(f"{name}: {counts}{drops or ', none dropped'}{queued}")
