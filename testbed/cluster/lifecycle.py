"""Brings the cluster up with the chart installed, and takes it down again."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

from testbed.cluster import (
    cgroups,
    constants,
    control_plane,
    credentials,
    images,
    machine,
    network,
    node,
    programs,
    shell,
)
from testbed.cluster.constants import ACCESS, CHECKOUT, KUBECONFIG, STATE
from testbed.cluster.shell import helm, kubectl


def _link(paths, folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for name, path in paths.items():
        (folder / name).symlink_to(path)


def _grant_access():
    KUBECONFIG.touch(mode=0o600)
    shutil.copyfile(credentials.kubeconfig("host"), KUBECONFIG)


def _nodes_ready():
    found = kubectl("get", "nodes", "-o", "json", "--request-timeout=5s", check=False).stdout
    nodes = json.loads(found or "{}").get("items", [])
    conditions = [c for item in nodes for c in item["status"].get("conditions", [])]
    return sum(c["type"] == "Ready" and c["status"] == "True" for c in conditions) == len(
        constants.NODES
    )


def _healthy():
    if not (STATE / "started").exists() or not all(map(shell.daemon_pid, shell.daemons())):
        return False
    _grant_access()
    return _nodes_ready()


def _start(paths):
    print("starting the cluster", flush=True)
    _link(paths, STATE / "bin")
    host_port = control_plane.free_port()
    credentials.create(host_port)
    _grant_access()
    images.export_pause(STATE / "pause.tar")
    network.create_fabric()
    control_plane.start(host_port)
    for number in constants.NODES:
        node.start(number)
    shell.wait_for("the nodes", _nodes_ready)
    (STATE / "started").touch()


def _ctr(name, *arguments):
    return node.execute(name, STATE / "bin/ctr", "-n", "k8s.io", "images", *arguments).stdout


def _load(image):
    nodes = [
        name for name in map(constants.node_name, constants.NODES) if image not in _ctr(name, "ls")
    ]
    if not nodes:
        return
    print("loading the image", flush=True)
    archive = STATE / "image.tar"
    images.export(image, archive)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda name: _ctr(name, "import", "--local", archive), nodes))
    archive.unlink()


def _unload_others(image):
    """The nodes keep images in memory."""
    for name in map(constants.node_name, constants.NODES):
        digests = dict(line.split()[0:3:2] for line in _ctr(name, "ls").splitlines()[1:])
        kept = digests[image], digests[images.PAUSE]
        if stale := [reference for reference, digest in digests.items() if digest not in kept]:
            _ctr(name, "rm", *stale)


def load_plug_in(folder, tag):
    """Builds the folder's Dockerfile on the product's image, and returns the new image's name."""
    images.build_on(f"{images.REPOSITORY}:{tag}", folder, name := "localhost/coco-plug-in:test")
    _load(name)
    return name


def install(tag, *flags):
    values = f"image.repository={images.REPOSITORY},image.tag={tag},image.pullPolicy=Never"
    target = constants.RELEASE, CHECKOUT / "charts/coco", "--namespace", constants.NAMESPACE
    options = "--create-namespace", "--wait", "--timeout=3m", "--reset-values", "--force-conflicts"
    helm("upgrade", "--install", *target, *options, "--set", values, *flags)


def up():
    """Reuses a healthy cluster and replaces a dead one. Returns the image's tag."""
    machine.prepare()
    paths = programs.build()
    _link({name: paths[name] for name in ("kubectl", "helm")}, ACCESS / "bin")
    tag = images.build()
    if not _healthy():
        _stop()
        try:
            _start(paths)
        except BaseException:
            _stop(keep_logs=True)
            raise
    _load(f"{images.REPOSITORY}:{tag}")
    print("installing the chart", flush=True)
    install(tag)
    _unload_others(f"{images.REPOSITORY}:{tag}")
    return tag


def _stop(keep_logs=False):
    for name in shell.daemons():
        shell.stop_daemon(name)
    cgroups.remove_all()
    network.remove_all()
    for path in list(STATE.glob("*")):
        if not path.is_dir():
            path.unlink()
        elif not (keep_logs and path.name == "logs"):
            shutil.rmtree(path)


def down():
    _stop()
    shutil.rmtree(ACCESS, ignore_errors=True)
