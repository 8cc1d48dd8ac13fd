"""The working tree takes over a namespace that a release left in the middle of a handover."""

import json
import os
import shutil

from coco_elements.protocol.plan import CorePlan, Push
from coco_elements.protocol.report import CoreReport
from testbed import release
from tests.compatibility.support import files
from tests.compatibility.support.cluster import RECORDED_NETWORK, Cluster, unpack
from tests.compatibility.support.compare import breaks

RUNNING = "web", "path", "gateway", "trial", "edited"


def test_plans_and_reports_open_whole(recorded):
    folder = recorded / "cluster"
    plans = [o.get("data", {}).get("plan.json") for o in files.read(folder / "objects.json")]
    samples = {
        CorePlan: list(filter(None, plans)),
        Push: [path.read_text() for path in folder.glob("state/*/plan.json")],
        CoreReport: [path.read_text() for path in folder.glob("reports/*.json")],
    }
    for model, texts in samples.items():
        assert texts
        for text in texts:
            written_again = model.model_validate_json(text).model_dump_json()
            assert list(breaks(json.loads(text), json.loads(written_again))) == []


def restore(recorded, folder, network):
    """Puts the cores' saved plans in the folder and returns the objects, with new addresses."""
    shutil.copytree(recorded / "cluster/state", folder / "state")
    for path in folder.glob("state/*/plan.json"):
        path.write_text(path.read_text().replace(RECORDED_NETWORK, network))
    text = (recorded / "cluster/objects.json").read_text()
    return json.loads(text.replace(RECORDED_NETWORK, network))


def stored_configs(cluster):
    maps = {item["metadata"]["name"]: item for item in cluster.api.items("configmaps")}
    return {name: unpack(item) for name, item in maps.items() if name.startswith("coco-config-")}


def test_the_operator_goes_on_where_the_release_stopped(recorded, tmp_path):
    # Cores listen on fixed ports, so each test process takes loopback addresses of its own.
    network = f"127.{1 + (os.getpid() >> 8) % 250}.{os.getpid() % 256}."
    objects = restore(recorded, tmp_path, network)
    with Cluster(tmp_path, network, release.environment(recorded.name), objects) as cluster:
        stored, configs = cluster.layout(), stored_configs(cluster)
        assert stored["chains"]["edited"]["previous"]
        for name in RUNNING:  # From here on, only the new operator can have said Ready.
            cluster.api.patch("servicechains", name, {"status": None})
        pods = cluster.running_pods()
        cluster.until("the release's cores", lambda: all(map(cluster.answers, pods)))
        cluster.start_operator()
        cluster.until("the chains", lambda: all(map(cluster.is_ready, RUNNING)))
        cluster.until("the handover", lambda: not cluster.layout()["chains"]["edited"]["previous"])

        # Nothing else has changed, so nothing was placed again and no other handover began.
        stored["chains"]["edited"]["previous"] = None
        assert list(breaks(stored, cluster.layout())) == []
        assert stored_configs(cluster).items() <= configs.items()
        # A new pool key, token or pod identity would have had pods replaced.
        assert [
            (method, plural, name)
            for method, plural, name in cluster.api.requests
            if method != "PATCH" and plural in ("pods", "services", "networkpolicies")
        ] == []

        # Starting an operator is slow, so this one also shows what it makes of a new chain.
        released = files.read(recorded / "cluster/new-chain.json")
        assert list(breaks(released, cluster.observe_new_chain())) == []
