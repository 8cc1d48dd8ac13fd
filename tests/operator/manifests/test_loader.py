import json

import pytest

from coco.manifests import loader
from testbed.manifests import chain, element, profile, text

RESOURCES = profile("p", 0.001), chain("web", element("a", "p", config={"default": "drop"}))
CLEAN = text(*RESOURCES)
EXPORTED = {
    "status": {"observedGeneration": 1},
    "metadata": {"name": "web", "resourceVersion": "7"},
}


def load(data):
    return loader.load([("f.yaml", data if isinstance(data, bytes) else data.encode())])


def messages(data):
    return [str(mistake) for mistake in load(data).diagnostics]


SAVED_AS = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "empty documents": f"---\n# nothing\n---\n{CLEAN}---\n",
    "exponent": CLEAN.replace("0.001", "1e-3"),
    "json list": json.dumps({"apiVersion": "v1", "kind": "List", "items": RESOURCES}, indent="\t"),
    "other kinds": text({"apiVersion": "v1", "kind": "ConfigMap"}, *RESOURCES),
    "reversed": text(*RESOURCES[::-1]),
    "repeated": text(*RESOURCES, RESOURCES[0]),
    "exported": text(RESOURCES[0], RESOURCES[1] | EXPORTED),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(form):
    assert load(SAVED_AS[form]) == load(CLEAN)
    assert list(load(CLEAN).requests["default"]) == ["web"]


def test_a_mistake_has_file_line_field_and_cause():
    rules = [{"action": "drop"}, {"action": "drop", "src": "10.0.0.1/8"}]
    data = text(chain("web", element("a", config={"rules": rules})))
    line = data.splitlines().index("        src: 10.0.0.1/8") + 1
    assert messages(data) == [
        f"f.yaml:{line}: ServiceChain web: spec.elements[0].config.rules[1].src: "
        "10.0.0.1/8 has host bits set: write 10.0.0.0/8 or 10.0.0.1"
    ]


def shared(name, **more):
    return element(name, shared=True, **more)


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))
BAD = {
    "ElementProfile gone": text(chain("c", element("a", "gone"))),
    "has the type nope": text(profile("p", 1, "nope"), chain("c", element("a", "p"))),
    "rulez: is not a known field": text(chain("c", element("a", config={"rulez": []}))),
    "exactly one of text, hex and regex": text(
        chain("c", element("a", "analyzer", config={"signatures": [{}]}))
    ),
    "label key": text(chain("c", nodeSelector={"a b": "c"})),
    "with chain c about the config": text(
        chain("c", shared("s")), chain("d", shared("s", config={"default": "drop"}))
    ),
    "about the profile": text(chain("c", shared("s")), chain("d", shared("s", profile="logger"))),
    "about the pool": text(chain("c", shared("s")), chain("d", shared("s"), cpuPolicy="Shared")),
    "about the order": text(
        chain("c", shared("x"), shared("y")),
        chain("d", shared("y"), element("own"), shared("z")),
        chain("e", shared("z"), shared("x")),
    ),
    "defined differently at f.yaml:1": text(chain("c"), chain("c", throughput="2MB/s")),
    "must be ServiceChain or": CLEAN.replace("kind: ServiceChain", "kind: Servicechain"),
    "apiVersion: must be": CLEAN.replace("v1alpha1", "v1", 1),
    "needs apiVersion and kind": "just words",
    "kind is given twice": "kind: a\nkind: b\n",
    "not valid YAML": "a: [1\n",
    "not tabs": "a:\n\tb: 1\n",
    "save it as UTF-8": b"# caf\xe9\n",
    "levels of nesting": "- " * 100_000,
    "nesting": "[" * 100_000,
    "from aliases": LAUGHS,
    "10.0.0.1/8 has host bits": text(
        chain("c", egress={"vxlan": {"allowedSources": ["10.0.0.1/8"]}})
    ),
    "1.5 MiB": text(chain("c", element("a", config={"rulesFrom": {"text": "#" * (2 << 20)}}))),
    "contains itself": "&a [*a]",
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_gets_one_message(words):
    (message,) = messages(BAD[words])
    assert words in message


def test_namespaces_keep_their_profiles_apart():
    elsewhere = profile("p", 1) | {"metadata": {"name": "p", "namespace": "other"}}
    assert "no ElementProfile p" in messages(text(elsewhere, RESOURCES[1]))[0]
