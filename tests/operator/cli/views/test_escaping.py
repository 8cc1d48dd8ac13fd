"""Users' strings stay text."""

import json
import logging
from xml.etree import ElementTree

from coco.cli.main import main
from coco.cli.views import chain_graph, log_format
from testbed.manifests import chain, text

NASTY = '"/><script>\n\x1b[2J&\x00'


def test_in_logs():
    record = logging.makeLogRecord({"msg": "%s", "args": (NASTY,), "chain": NASTY})
    assert log_format.formatter("text").format(record).isprintable()
    line = log_format.formatter("json").format(record)
    assert line.isprintable()
    assert json.loads(line)["message"] == json.loads(line)["chain"] == NASTY


def test_in_pictures():
    route = chain_graph.Route(NASTY, [[chain_graph.ReplicaBox(NASTY, NASTY)]])
    tree = ElementTree.fromstring(
        chain_graph.draw(NASTY, [chain_graph.CoreRow(NASTY, NASTY)], [route])
    )
    assert {node.tag.rpartition("}")[2] for node in tree.iter()} == {
        "svg", "title", "rect", "text", "g",
    }  # fmt: skip
    assert "<script>" in tree[0].text


def test_in_mistakes(tmp_path, capsys):
    (tmp_path / "f.yaml").write_text(text(chain(NASTY)))
    assert main(["validate", str(tmp_path)]) == 2
    assert capsys.readouterr().err.removesuffix("\n").isprintable()
