"""Writes a benchmark's results to benchmarks/out/NAME.json, and prints them."""

import json
import operator
import os
from pathlib import Path

OUT = Path(__file__).parents[1] / "out"
_COMPARE = {"<=": operator.le, "<": operator.lt, ">=": operator.ge, "==": operator.eq}


def result(name, value, unit, target=None):
    """`target` is a comparison and a number, such as "<= 0.55"."""
    met = None
    if target:
        comparison, bound = target.split()
        met = value is not None and _COMPARE[comparison](value, float(bound))
    rounded = float(f"{value:.4g}") if isinstance(value, float) else value
    return {"name": name, "value": rounded, "unit": unit, "target": target, "met": met}


def write(name, results):
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), "")
    machine = {"cpu": model, "cpus": len(os.sched_getaffinity(0))}
    OUT.mkdir(exist_ok=True)
    text = json.dumps({"machine": machine, "results": results}, indent=2)
    (OUT / f"{name}.json").write_text(text + "\n")
    for item in results:
        verdict = (
            f" ({item['target']}: {'met' if item['met'] else 'MISSED'})" if item["target"] else ""
        )
        paper = f" (the paper: {item['paper']})" if "paper" in item else ""
        print(f"{name}: {item['name']}: {item['value']} {item['unit']}{verdict}{paper}")
