"""Starts a core. The operator and `coco run` use this command. COCO_TOKEN must hold the token."""

import argparse
import contextlib
import gc
import json
import logging
import os
import signal
import socket
import sys
import threading
from pathlib import Path

from coco_elements import factory
from coco_elements.protocol.plan import (
    CONTROL_PORT,
    LINK_PORT,
    POLL_VARIABLE,
    PORTS_PER_ENGINE,
    engine_name,
)
from coco_elements.registry import BUILTIN, plugins
from coco_elements.runtime.admin.control_server import ControlServer
from coco_elements.runtime.admin.fencing import Fence
from coco_elements.runtime.admin.plan_loader import PlanLoader
from coco_elements.runtime.admin.records import RecordWriter
from coco_elements.runtime.context import EngineOptions
from coco_elements.runtime.engine import Engine
from coco_elements.runtime.processes import EngineProcesses

_FLUSH_RECORDS_SECONDS = 20


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m coco_elements.runtime", description=__doc__)
    add = parser.add_argument
    add("--name", default="core", help="the core's name in plans and reports")
    add("--address", default="127.0.0.1", help="the address for control requests and links")
    add("--wildcard", action="store_true", help="listen on all addresses of --address's family")
    add("--port-address", help="the address for the chains' ports, if it differs from --address")
    add("--control-port", type=int, default=CONTROL_PORT, help="the TCP port for control requests")
    add("--link-port", type=int, default=LINK_PORT, help="the TCP port for links from other cores")
    add("--state", type=Path, help="a folder in which to keep the plan across restarts")
    add("--records", help="the file to append log records to, or - for standard output")
    add("--linger", type=float, default=0, help="seconds to go on receiving after SIGTERM")
    add(
        "--handover", type=float, default=0, help="most seconds to wait for handovers after SIGTERM"
    )
    add(
        "--engines",
        type=int,
        default=1,
        help="the number of engines, one for each of the core's CPUs",
    )
    add(
        "--cpu",
        type=int,
        action="append",
        help="a CPU to pin an engine to; give one for each engine",
    )
    add("--capacity", type=float, default=1, help="the fraction of its CPU that an engine may use")
    add("--tcp-links", action="store_true", help="share no memory with cores on this machine")
    add("--poll", action="store_true", help="poll the sockets while traffic flows")
    add(
        "--child",
        action="store_true",
        help="print the TCP ports, and stop when standard input ends",
    )
    add("--compile", action="store_true", help="only fill the kernel cache")
    return parser.parse_args()


def _records_file(name: str | None, output: int) -> int | None:
    if name is None or name == "-":
        return output if name else None
    return os.open(name, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)


def _serve_control(server: ControlServer) -> None:
    server.loader.restore()
    server.serve_forever(poll_interval=3600)


def _stop_with_parent(engine: Engine) -> None:
    while os.read(sys.stdin.fileno(), 1024):
        pass
    engine.stop()


def main() -> None:
    arguments = _arguments()
    logging.basicConfig(format=f"{arguments.name}: %(levelname)s %(message)s", level=logging.INFO)
    # Standard output is reserved for records and for the parent, so what a plug-in prints goes to
    # standard error.
    output = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    # Loading a kernel stops the engine for as long as it takes, so all are loaded first.
    faults = [why for kind in (*BUILTIN, *plugins()) if isinstance(why := factory.load(kind), str)]
    for fault in faults:
        logging.warning(fault)
    if arguments.compile:
        return
    if not (token := os.environ.get("COCO_TOKEN")):
        sys.exit("COCO_TOKEN must hold the pool's token")
    # numba's objects are never freed, and a garbage collection over them would take 50 ms.
    gc.freeze()
    processes = EngineProcesses(arguments.engines)
    if len(cpus := arguments.cpu or sorted(os.sched_getaffinity(0))) == arguments.engines:
        os.sched_setaffinity(0, {cpus[processes.number]})
        arguments.poll |= os.environ.get(POLL_VARIABLE) == "1"
    _run_engine(arguments, processes, token, output)
    processes.wait()


def _run_engine(
    arguments: argparse.Namespace, processes: EngineProcesses, token: str, output: int
) -> None:
    name, offset = (
        engine_name(arguments.name, processes.number),
        PORTS_PER_ENGINE * processes.number,
    )
    family = socket.AF_INET6 if ":" in arguments.address else socket.AF_INET
    wildcard = "::" if family == socket.AF_INET6 else "0.0.0.0"
    address = wildcard if arguments.wildcard else arguments.address
    control, links = (
        socket.create_server((address, port and port + offset), family=family)
        for port in (arguments.control_port, arguments.link_port)
    )
    if state := arguments.state and arguments.state / name:
        with contextlib.suppress(OSError):  # The loader logs a warning if it cannot save.
            state.mkdir(parents=True, exist_ok=True)
    records = RecordWriter(_records_file(arguments.records, output))
    port_address = arguments.port_address or address
    options = EngineOptions(arguments.capacity, arguments.poll, not arguments.tcp_links)
    engine = Engine(name, token, port_address, links, records, options)
    server = ControlServer(control, token, engine, PlanLoader(engine, state), Fence(state))

    def stop(number: int, _: object) -> None:
        processes.forward_signal(number)
        engine.stop(arguments.linger, arguments.handover)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    threading.Thread(target=_serve_control, args=[server], daemon=True).start()
    if arguments.child:
        threading.Thread(target=_stop_with_parent, args=[engine], daemon=True).start()
        ports = {"control": control.getsockname()[1], "link": links.getsockname()[1]}
        os.write(output, json.dumps({name: ports}).encode() + b"\n")
    # This is the longest that the engine waits for the GIL while another thread holds it.
    sys.setswitchinterval(0.0005)
    engine.run()
    records.close(_FLUSH_RECORDS_SECONDS)


if __name__ == "__main__":
    main()
