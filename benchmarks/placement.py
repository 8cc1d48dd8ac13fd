"""Measures the placer's results and time on 10 to 5,000 elements, against the paper's program."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.support import instances
from benchmarks.support.results import result, write
from coco.control.decide.admission import admit
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.placement import placer
from coco.placement.cost_model import PAPER, CostModel
from coco.placement.solver.integer_program import IntegerProgram
from coco.placement.solver.time_limit import TimeLimit
from testbed.manifests import requests, text
from testbed.paths import SHARED

SECONDS = 10
SIZES = 10, 20, 40, 100, 200, 500, 1000, 5000
# In variables, one for each element and core. The program for 5,000 elements has 4 million.
LARGEST_PROGRAM = 250_000


def plan(path, cores):
    """Runs `coco plan`, and returns its output, its seconds and its peak memory in MiB."""
    flags = "--model=paper", f"--cores={cores}", "-o", "json"
    command, started = [sys.executable, "-m", "coco", "plan", path, *flags], time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        found = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    return found, time.monotonic() - started, usage.ru_maxrss / 1024


def known_instances():
    if not (table := SHARED / "placement/expected.json").exists():
        print(f"placement: the known instances are skipped, since {table} is missing")
        return
    for name, known in json.loads(table.read_text()).items():
        found, seconds, memory = plan(table.with_name(name), known["cores"])
        proven = known["lowerBoundMBps"] == known["bestKnownMBps"]
        ratio = found["crossingMBps"] / known["bestKnownMBps"]
        yield result(
            f"{name}: over the best known", ratio, "ratio", "<= 1" if proven else "<= 1.02"
        )
        yield result(f"{name}: proven", int(found["optimal"]), "", "== 1" if proven else None)
        yield result(f"{name}: time", seconds, "s", "<= 30" if "5000" in name else "<= 10")
        yield result(f"{name}: memory", memory, "MiB", "< 1024")


def other_instances():
    kinds = [("chains", instances.fleet, 1000, 0.9), ("hub", instances.hub, 200, 0.85)]
    for name, make, size, fill in [*kinds, ("tight", instances.fleet, 100, 0.985)]:
        runs = []
        for manifests in (make(size, seed) for seed in range(1, 6)):
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "f.yaml")).write_text(text(*instances.PROFILES, *manifests))
                runs.append(plan(path, instances.problem(manifests, fill).budget))
        gap = max(found["crossingMBps"] / found["lowerBoundMBps"] for found, *_ in runs)
        title, target = f"five more of {name}-{size}", None if name == "tight" else "<= 1"
        yield result(f"{title}: most over the bound", gap, "ratio", target)
        yield result(f"{title}: longest", max(seconds for _, seconds, _ in runs), "s", "<= 10")


def against_the_integer_program():
    for size in SIZES:
        problem, started = instances.problem(instances.fleet(size, 0), 0.9), time.monotonic()
        ours = placer.place(problem, TimeLimit(SECONDS, time.monotonic))
        runs = {"ours": (ours.crossing, ours.lower_bound, time.monotonic() - started)}
        if size * problem.budget <= LARGEST_PROGRAM:
            started = time.monotonic()
            cores, bound = IntegerProgram(problem, problem.budget).least_crossing(
                TimeLimit(SECONDS)
            )
            crossing = cores and problem.score(cores).crossing
            runs["programme"] = crossing, max(0.0, bound), time.monotonic() - started
        for name, (crossing, bound, seconds) in runs.items():
            yield result(f"{size} elements, {name}: crossing", crossing, "MB/s")
            yield result(f"{size} elements, {name}: bound", bound, "MB/s")
            yield result(f"{size} elements, {name}: time", seconds, "s")


def adding_a_chain():
    """Adds ten chains one by one to 1,000 running elements, and reports the longest time."""
    manifests = instances.fleet(1060, 0)
    wanted = list(requests(*instances.PROFILES, *manifests).items())
    for name, model in (("paper", PAPER), ("full", CostModel())):
        settings, times = Settings(model), []
        layout = admit(Layout(), dict(wanted[:-10]), None, settings).layout
        for count in range(len(wanted) - 9, len(wanted) + 1):
            started = time.monotonic()
            layout = admit(layout, dict(wanted[:count]), None, settings, time.monotonic).layout
            times.append(time.monotonic() - started)
        yield result(f"adding a chain to 1,000 elements, {name} model", max(times), "s", "< 1")


def main():
    suites = known_instances, other_instances, adding_a_chain, against_the_integer_program
    write("placement", [item for suite in suites for item in suite()])


if __name__ == "__main__":
    main()
