"""Brings the cluster up with the chart installed, and takes it down again."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

from testbed import release
from testbed.cluster import (
    cgroups,
    constants,
    control_plane,
    credentials,
    daemons,
    images,
    machine,
    network,
    node,
    programs,
    shell,
)
from testbed.cluster.constants import ACCESS, CHECKOUT, KUBECONFIG, STATE
from testbed.cluster.shell import helm, kubectl


def _link_programs(paths, folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for name, path in paths.items():
        (folder / name).symlink_to(path)


def _copy_kubeconfig():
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
    running = all(map(daemons.daemon_pid, daemons.daemon_names()))
    if not (running and (STATE / "started").exists()):
        return False
    _copy_kubeconfig()
    return _nodes_ready()


def _start(paths):
    print("starting the cluster", flush=True)
    _link_programs(paths, STATE / "bin")
    host_port = control_plane.free_port()
    credentials.create(host_port)
    _copy_kubeconfig()
    images.export_pause(STATE / "pause.tar")
    network.create_fabric()
    control_plane.start(host_port)
    for number in constants.NODES:
        node.start(number)
    shell.wait_for("the nodes", _nodes_ready)
    (STATE / "started").touch()


def _ctr(name, *arguments, **options):
    command = STATE / "bin/ctr", "-n", "k8s.io", "images", *arguments
    return node.execute(name, *command, **options).stdout


def _load_image(image):
    """Returns the nodes that did not have it."""
    nodes = [
        name for name in map(constants.node_name, constants.NODES) if image not in _ctr(name, "ls")
    ]
    if not nodes:
        return []
    print(f"loading {image} into the nodes", flush=True)
    archive = STATE / "image.tar"
    images.export(image, archive)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda name: _ctr(name, "import", "--local", archive), nodes))
    archive.unlink()
    return nodes


def load_workload_images():
    images.build_workload()
    for name in _load_image(images.WORKLOAD):
        # containerd files a name without a host under its default registry.
        aliases = (f"docker.io/{alias}" for alias in images.EXAMPLE_IMAGES)
        _ctr(name, "tag", "--force", images.WORKLOAD, *aliases)


def restart_node(number, tag):
    """Ends all of a node's processes, and starts it again with a new network stack."""
    name = constants.node_name(number)
    daemons.stop_daemon(name)
    network.remove(name)
    shutil.rmtree(STATE / name)
    node.start(number)
    shell.wait_for("containerd", lambda: images.PAUSE in _ctr(name, "ls", check=False))
    # A node keeps its images in memory.
    load_workload_images()
    _load_image(f"{images.REPOSITORY}:{tag}")


def unload_other_images(tag):
    """Keeps only the product's image with this tag, since the nodes hold their images in memory."""
    image = f"{images.REPOSITORY}:{tag}"
    for name in map(constants.node_name, constants.NODES):
        digests = dict(line.split()[0:3:2] for line in _ctr(name, "ls").splitlines()[1:])
        kept = digests[image], digests[images.PAUSE], digests.get(images.WORKLOAD)
        if stale := [reference for reference, digest in digests.items() if digest not in kept]:
            _ctr(name, "rm", *stale)


def load_plug_in(folder, tag):
    """Builds the folder's Dockerfile on the product's image, and returns the new image's name."""
    images.build_on(f"{images.REPOSITORY}:{tag}", folder, name := "localhost/coco-plug-in:test")
    _load_image(name)
    return name


def install(tag, *flags):
    """Installs or upgrades to the working tree's chart, with the agent on and these `flags`."""
    _install_chart(CHECKOUT, f"{images.REPOSITORY}:{tag}", "--set=agent.enabled=true", *flags)


def install_release():
    """Replaces the installation with a new one of the last release.

    Returns the names of the release's image and of its example plug-in's, which are both loaded.
    """
    images.build_release()
    for image in (images.RELEASE, images.RELEASE_PLUG_IN):
        _load_image(image)
    # Helm leaves the CRDs, the key and the Lease behind, and the release is to make its own.
    own = "--namespace", constants.NAMESPACE
    helm("uninstall", constants.RELEASE, *own, "--wait", "--cascade=foreground")
    kubectl("delete", "-f", CHECKOUT / "crds")
    kubectl("delete", *own, "secret/coco-key", "lease/coco-leader", "--ignore-not-found")
    _install_chart(release.tree(), images.RELEASE)
    return images.RELEASE, images.RELEASE_PLUG_IN


def _install_chart(tree, image, *flags):
    repository, tag = image.split(":")
    values = f"image.repository={repository},image.tag={tag},image.pullPolicy=Never"
    target = constants.RELEASE, tree / "charts/coco", "--namespace", constants.NAMESPACE
    options = "--create-namespace", "--wait", "--timeout=3m", "--reset-values", "--force-conflicts"
    helm("upgrade", "--install", *target, *options, "--set", values, *flags)


def up():
    """Reuses a healthy cluster and replaces a dead one. Returns the image's tag."""
    machine.prepare()
    paths = programs.build()
    _link_programs({name: paths[name] for name in ("kubectl", "helm")}, ACCESS / "bin")
    tag = images.build()
    if not _healthy():
        _stop()
        try:
            _start(paths)
        except BaseException:
            _stop(keep_logs=True)
            raise
    _load_image(f"{images.REPOSITORY}:{tag}")
    print("installing the chart", flush=True)
    install(tag)
    unload_other_images(tag)
    return tag


def _stop(keep_logs=False):
    for name in daemons.daemon_names():
        daemons.stop_daemon(name)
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
