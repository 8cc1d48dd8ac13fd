"""Each kind of check fails on a changed surface, and passes on one that has only grown."""

import copy

import numpy as np
import pytest

from tests.compatibility.conftest import RELEASES
from tests.compatibility.support import files, surface
from tests.compatibility.support.compare import breaks, shape

(FIRST,) = (folder for folder in RELEASES if folder.name == "dd5bdb5")
GONE = object()

PYTHON, FLAGS, CONFIGS, CRDS, CHART, PROJECT = (
    f"surface/{name}.json" for name in ("python", "flags", "configs", "crds", "chart", "project")
)
ELEMENT = PYTHON, "coco_elements.sdk", "Element"
WAIT = PYTHON, "coco_elements.testing", "Bench", "members", "wait", "$parameters"
RUN = PYTHON, "coco_elements.testing", "Bench", "members", "run", "$parameters"
PLAN = FLAGS, "coco", "plan"
ALERT = CONFIGS, "alert", "$schema", "properties"
SPEC = CRDS, "servicechains.yaml", "v1alpha1", "$schema", "properties", "spec"
SIZE = *SPEC, "properties", "packetSize"
RULES = "x-kubernetes-validations"
PLANNED = "commands.json", "plan shared.yaml --model paper --cores 2", "outcome"
REFUSED = "commands.json", "validate wrong.yaml", "outcome"
DROPS = "cluster/new-chain.json", "core metrics", "coco_drops"
SELF, SECONDS = {"name": "self"}, {"name": "seconds"}

BREAKS = {
    "a module goes": (PYTHON, "coco_elements.sdk.station", GONE),
    "a method goes": (*ELEMENT, "members", "retire", GONE),
    "a method becomes abstract": (*ELEMENT, "$required", ["process", "set_up"]),
    "a property becomes read-only": (
        *(PYTHON, "coco_elements.sdk", "Packet", "members", "mark"),
        surface.describe(property(len)),
    ),
    "an argument is renamed": (*WAIT, [SELF, {"name": "duration"}]),
    "an argument moves": (*WAIT, [SELF, {"name": "chain", "default": "'c'"}, SECONDS]),
    "an argument is added with no default": (*WAIT, [SELF, SECONDS, {"name": "chain"}]),
    "an argument becomes keyword-only": (*WAIT, 1, "kind", "KEYWORD_ONLY"),
    "an argument's default changes": (*RUN, 2, "default", "True"),
    "an argument's default goes": (*RUN, 2, "default", GONE),
    "a constant changes": (PYTHON, "coco_elements.sdk.headers", "ARP", surface.describe(32)),
    "a record's layout changes": (
        *(PYTHON, "coco_elements.sdk.flows", "KEY"),
        surface.describe(np.dtype([("src_high", "i8")] + [(f"f{n}", "i8") for n in range(7)])),
    ),
    "a command goes": (*PLAN, GONE),
    "a flag goes": (FLAGS, "coco_elements.runtime", "--linger", GONE),
    "a flag's default changes": (*PLAN, "--time-limit", "default", "20.0"),
    "a flag loses a choice": (*PLAN, "--strategy", "accepts", "greedy", GONE),
    "a flag takes only whole numbers": (*PLAN, "--hop-delay", "accepts", "0.1", GONE),
    "a flag becomes required": (*PLAN, "$required", ["argument 1", "--cores"]),
    "a config field goes": (*ALERT, "action", GONE),
    "a config's default changes": (*ALERT, "logsPerSecond", "default", 5),
    "a config loses a value": (*ALERT, "action", "enum", ["log"]),
    "a CRD field goes": (*SIZE, GONE),
    "a CRD field's type changes": (*SIZE, "type", "string"),
    "a CRD field's default goes": (*SIZE, "default", GONE),
    "a lower bound rises": (*SIZE, "minimum", 65),
    "an upper bound falls": (*SIZE, "maximum", 9000),
    "a field gets an enum": (*SIZE, "enum", [64, 512]),
    "a field gets a rule": (*SIZE, RULES, [{"rule": "self % 2 == 0"}]),
    "a field becomes required": (*SPEC, "required", ["throughput", "elements", "image"]),
    "a short name goes": (CRDS, "servicechains.yaml", "names", "shortNames", "sfc", GONE),
    "a chart default changes": (CHART, "defaults", "crds", "keep", False),
    "a chart value goes": (CHART, "$schema", "properties", "maxCores", GONE),
    "a chart value loses a form": (CHART, "$schema", "properties", "headroom", "oneOf", 1, GONE),
    "an alert goes": (CHART, "alerts", "CocoLinkDown", GONE),
    "a make target goes": (PROJECT, "make targets", "demo", GONE),
    "a JSON key goes": (*PLANNED, "output", "optimal", GONE),
    "a result changes": (*PLANNED, "output", "crossingMBps", 1),
    "an error loses a key": (*REFUSED, "output", "errors", 0, "line", GONE),
    "an exit status changes": (*REFUSED, "status", 1),
    "a JSON value's type changes": (
        *("cluster/new-chain.json", "kubectl coco status", "output", "chains", "[]", "ready"),
        shape("True"),
    ),
    "a metric goes": ("cluster/new-chain.json", "operator metrics", "coco_operator_cores", GONE),
    "a metric's type changes": (*DROPS, "type", "gauge"),
    "a metric loses a label": (*DROPS, "labels", "reason", GONE),
    "a flow changes its bucket": ("flows/nat.json", "then", "packets", 0, "bucket", 256),
    "a packet is lost": ("flows/nat.json", "then", "packets", 0, "frames", []),
}
ADDITIONS = {
    "a method": (*ELEMENT, "members", "tick", {}),
    "an argument with a default": (*WAIT, [SELF, SECONDS, {"name": "chain", "default": "'c'"}]),
    "a flag": (*PLAN, "--verbose", {}),
    "a choice": (*PLAN, "--strategy", "accepts", "exact", "exact"),
    "a config value": (*ALERT, "action", "enum", ["log", "drop", "reset"]),
    "a CRD field": (*SPEC, "properties", "priority", {"type": "integer", "minimum": 0}),
    "a wider bound": (*SIZE, "maximum", 65535),
    "a bound less": (*SIZE, "minimum", GONE),
    "a description": (*SIZE, "description", "Other words."),
    "a chart value": (CHART, "defaults", "extraArgs", []),
    "a JSON key": (*PLANNED, "output", "seconds", 1),
    "a metric": ("cluster/new-chain.json", "core metrics", "coco_new", {}),
}


def changed(document, *path_and_value):
    *path, key, value = path_and_value
    node = document = copy.deepcopy(document)
    for step in path:
        node = node[step]
    if value is GONE:
        del node[key]
    else:
        node[key] = value
    return document


def breaks_after(file, *change):
    released = files.read(FIRST / file)
    current = changed(released, *change)
    assert current != released
    return list(breaks(released, current))


@pytest.mark.parametrize("name", BREAKS)
def test_a_break_is_found(name):
    assert breaks_after(*BREAKS[name])


@pytest.mark.parametrize("name", ADDITIONS)
def test_an_addition_is_no_break(name):
    assert breaks_after(*ADDITIONS[name]) == []


def test_a_new_rule_is_no_break_if_it_is_about_a_new_field():
    released = files.read(FIRST / CRDS)
    ruled = changed(released, *SPEC[1:], RULES, [{"rule": "!has(self.priority) || self.image"}])
    assert list(breaks(released, ruled))
    assert list(breaks(released, changed(ruled, *SPEC[1:], "properties", "priority", {}))) == []


def test_a_name_that_the_working_tree_lacks_is_found():
    released = {"coco_elements.sdk": {"Batch": {}, "Parcel": {}}, "coco_elements.sdk.post": {}}
    assert list(breaks(released, surface.python_api(released))) == [
        "/coco_elements.sdk/Parcel is gone",
        "/coco_elements.sdk.post is gone",
    ]
