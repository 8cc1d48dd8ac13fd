"""Real core processes, steered by hand through their control endpoints."""

import contextlib
import json
import os
import socket
import subprocess
import time
import urllib.request
from collections import Counter

from coco.local import listen_ports
from coco.local.process import RUNTIME
from coco.placement.assignment import even_shares
from coco_elements.protocol.plan import (
    EGRESS,
    INGRESS,
    ChainPlan,
    CorePlan,
    ElementPlan,
    Peer,
    Push,
    Route,
    Stage,
    digest,
)
from coco_elements.protocol.report import CoreReport

TOKEN = "the-pools-token"
_CONFIGS = {}
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
# Below the ports that `coco run` takes, and below those that the kernel hands out.
_UDP_PORTS = range(10_000, 20_000)
_reserved_ports = contextlib.ExitStack()


def until(check, seconds=120, pause=0.005):
    """Returns the first true result of `check`. The limit only ends a test that hangs."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause)
    return result


def udp_socket():
    peer = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    peer.bind(("127.0.0.1", 0))
    peer.settimeout(60)
    return peer


def free_port():
    """A UDP port that is given to nobody else for as long as this process lives."""
    return _reserved_ports.enter_context(listen_ports.reserve("127.0.0.1", 1, _UDP_PORTS))[0]


def hold_tcp_port():
    """A socket that keeps a free port for a server, which must set SO_REUSEADDR to listen on it."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder


def execute_core(flags, variables):
    """Starts a core with the command that `coco run` uses."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([*RUNTIME, *flags], env=os.environ | variables, **pipes)


def element(name, kind, **config):
    text = json.dumps(config)
    _CONFIGS[digest(text)] = text
    return ElementPlan(name=name, type=kind, config=digest(text))


def route(epoch, *steps):
    """Each step is its work and a string of cores, one letter for each."""
    names = [INGRESS, *(work.name for work, _ in steps[1:-1]), EGRESS]
    stages = (
        Stage(name=name, work=work, shares=even_shares(cores) if isinstance(cores, str) else cores)
        for name, (work, cores) in zip(names, steps, strict=True)
    )
    return Route(epoch=epoch, stages=tuple(stages))


class Core:
    def __init__(self, name, folder, *flags, token=TOKEN, launch=execute_core):
        self.name, self.records, self._flags = name, folder / f"{name}.jsonl", flags
        self._folder, self._token, self._launch = folder / name, token, launch
        self._folder.mkdir(exist_ok=True)
        # While the core is down, no other may take its ports and hear from its peers.
        self._holders = {"control": hold_tcp_port(), "link": hold_tcp_port()}
        self.ports = {kind: holder.getsockname()[1] for kind, holder in self._holders.items()}
        self.start()

    def start(self):
        flags = [f"--{kind}-port={port}" for kind, port in self.ports.items()]
        flags += [f"--name={self.name}", f"--state={self._folder}", f"--records={self.records}"]
        self.process = self._launch(["--child", *flags, *self._flags], {"COCO_TOKEN": self._token})

    def wait(self):
        self.ports = json.loads(self.process.stdout.readline())[self.name]

    def request(self, method, path, body=None, token=..., term=0):
        token = self._token if token is ... else token
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        headers["Coco-Term"] = str(term)
        url = f"http://127.0.0.1:{self.ports['control']}{path}"
        with _HTTP.open(urllib.request.Request(url, body, headers, method=method)) as response:
            return response.read().decode()

    def report(self):
        return CoreReport.model_validate_json(self.request("GET", "/report"))

    def stop(self, kill=False):
        if kill:
            self.process.kill()
        self.process.stdin.close()
        status = self.process.wait(60)
        self.process.stdout.close()
        assert kill or status in (0, -9)

    def close(self):
        self.stop()
        for holder in self._holders.values():
            holder.close()


class CoreGroup(contextlib.AbstractContextManager):
    def __init__(self, folder, names, *flags, launch=execute_core):
        self.cores = {name: Core(name, folder, *flags, launch=launch) for name in names}
        for core in self.cores.values():
            core.wait()

    def __getitem__(self, name):
        return self.cores[name]

    def __exit__(self, *_):
        with contextlib.ExitStack() as stack:  # One that fails leaves no other running.
            for core in reversed(self.cores.values()):
                stack.callback(core.close)

    def running(self):
        return [core for core in self.cores.values() if core.process.poll() is None]

    def push(self, *chains, only=None, pods=None):
        peers = {n: Peer(host="127.0.0.1", port=c.ports["link"]) for n, c in self.cores.items()}
        for name in only or [core.name for core in self.running()]:
            mine = tuple(c for c in chains if any(name in r.cores for r in c.routes))
            plan = CorePlan(core=name, chains=mine, peers=peers)
            configs = {e.config: _CONFIGS[e.config] for e in plan.elements}
            push = Push(plan=plan, configs=configs, pods=pods)
            self[name].request("PUT", "/plan", push.model_dump_json().encode())

    def run(self, chain_route, name="c", pods=None):
        self.push(ChainPlan(name=name, route=chain_route), pods=pods)
        until(lambda: all(all(core.report().links.values()) for core in self.running()))

    def chains(self, name="c"):
        reports = {core.name: core.report().chains.get(name) for core in self.running()}
        return {core: report for core, report in reports.items() if report}

    def settled(self, new, name="c", also=None):
        reports, cores = self.chains(name), new.cores | (also or new).cores
        return all(reports[c].epoch == new.epoch and reports[c].settled for c in cores)

    def totals(self, name="c"):
        """Packets in, out and queued, and drops by reason. Checks each core's own books."""
        reports = self.chains(name).values()
        for r in reports:
            assert (
                r.packets_in + r.link_in == r.packets_out + r.link_out + r.queued + r.drops.total()
            )
        counts = (
            sum(getattr(r, f) for r in reports) for f in ("packets_in", "packets_out", "queued")
        )
        return (*counts, sum((r.drops for r in reports), Counter()))

    def drain(self, name="c"):
        """Stops receiving, and returns the totals once every packet has left or been dropped."""

        def final_totals():
            packets_in, packets_out, queued, drops = totals = self.totals(name)
            # A packet that is on its way between two cores is in neither's queue.
            return totals if not queued and packets_in == packets_out + drops.total() else None

        for core in self.running():
            core.request("POST", "/drain", b"")
        return until(final_totals)

    def flow_records(self):
        self.__exit__()
        lines = (line for c in self.cores.values() for line in c.records.read_text().splitlines())
        return [json.loads(line) for line in lines]
