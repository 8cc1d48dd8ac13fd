"""Real core processes, steered by hand through their control endpoints."""

import contextlib
import json
import os
import socket
import subprocess
import time
import urllib.request
from collections import Counter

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


def until(check, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.005)
    return result


def udp_socket():
    peer = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    peer.bind(("127.0.0.1", 0))
    peer.settimeout(10)
    return peer


def free_port():
    with udp_socket() as probe:
        return probe.getsockname()[1]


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
    def __init__(self, name, folder, *flags, token=TOKEN):
        self.name, self.records, self._flags = name, folder / f"{name}.jsonl", flags
        self._folder, self._token = folder / name, token
        self._folder.mkdir(exist_ok=True)
        self.ports = {"control": 0, "link": 0}
        self.start()

    def start(self):
        flags = [f"--{kind}-port={port}" for kind, port in self.ports.items()]
        flags += [f"--name={self.name}", f"--state={self._folder}", f"--records={self.records}"]
        self.process = subprocess.Popen(
            [*RUNTIME, "--child", *flags, *self._flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "COCO_TOKEN": self._token},
        )

    def wait(self):
        self.ports = json.loads(self.process.stdout.readline())[self.name]

    def request(self, method, path, body=None, token=..., term=0):
        token = self._token if token is ... else token
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        headers["Coco-Term"] = str(term)
        url = f"http://127.0.0.1:{self.ports['control']}{path}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(urllib.request.Request(url, body, headers, method=method)) as response:
            return response.read().decode()

    def report(self):
        return CoreReport.model_validate_json(self.request("GET", "/report"))

    def stop(self, kill=False):
        if kill:
            self.process.kill()
        if not self.process.stdin.closed:
            self.process.communicate(timeout=60)
        assert kill or self.process.returncode in (0, -9)


class CoreGroup(contextlib.AbstractContextManager):
    def __init__(self, folder, names, *flags):
        self.cores = {name: Core(name, folder, *flags) for name in names}
        for core in self.cores.values():
            core.wait()

    def __getitem__(self, name):
        return self.cores[name]

    def __exit__(self, *_):
        for core in self.cores.values():
            core.stop()

    def running(self):
        return [core for core in self.cores.values() if core.process.poll() is None]

    def push(self, *chains, only=None):
        peers = {n: Peer(host="127.0.0.1", port=c.ports["link"]) for n, c in self.cores.items()}
        for name in only or [core.name for core in self.running()]:
            mine = tuple(c for c in chains if any(name in r.cores for r in c.routes))
            plan = CorePlan(core=name, chains=mine, peers=peers)
            push = Push(plan=plan, configs={e.config: _CONFIGS[e.config] for e in plan.elements})
            self[name].request("PUT", "/plan", push.model_dump_json().encode())

    def run(self, chain_route, name="c"):
        self.push(ChainPlan(name=name, route=chain_route))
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
        for core in self.running():
            core.request("POST", "/drain", b"")
        until(lambda: not any(self.totals(name)[2] for _ in range(3)), 60)
        return self.totals(name)

    def flow_records(self):
        self.__exit__()
        lines = (line for c in self.cores.values() for line in c.records.read_text().splitlines())
        return [json.loads(line) for line in lines]
