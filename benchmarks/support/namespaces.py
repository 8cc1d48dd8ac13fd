"""Creates a line of network namespaces joined by veth pairs, without changing the host's."""

import contextlib
import os
import subprocess
from itertools import pairwise
from pathlib import Path

from coco.agent.sandboxes import in_network_namespace


def run(namespace, *command, text=None):
    words = [*inside(namespace), *command]
    return subprocess.run(words, input=text, text=True, check=True, capture_output=True).stdout


def inside(namespace):
    return "nsenter", f"--net=/run/netns/{namespace}"


def ip(namespace, *commands):
    run(namespace, "ip", "-batch", "-", text="\n".join(commands))


@contextlib.contextmanager
def entered(namespace):
    """Moves this thread into the network namespace, so that the cores it starts are in it too."""
    with Path("/run/netns", namespace).open("rb") as opened, in_network_namespace(opened):
        yield


@contextlib.contextmanager
def running(namespace, *command, **options):
    """Runs a program in the namespace until the block ends."""
    options = {"stdout": subprocess.DEVNULL} | options
    with subprocess.Popen([*inside(namespace), *map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextlib.contextmanager
def row(count, mtu=1600):
    """Yields the names of `count` namespaces in a line, and deletes them afterwards.

    Link N is the network 198.20.N.0/24. It joins the interface `right` of one namespace (.1) to
    `left` of the next (.2).
    """
    names = [f"coco-bench-{os.getpid()}-{number}" for number in range(count)]
    with contextlib.ExitStack() as stack:
        for name in names:
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
            ip(name, "link set lo up")
            run(name, "sysctl", "-qw", "net.ipv6.conf.default.disable_ipv6=1")
        for number, (first, second) in enumerate(pairwise(names)):
            peer = f"peer name left address 02:00:00:00:00:02 mtu {mtu} netns {second}"
            ip(first, f"link add right mtu {mtu} type veth {peer}")
            ip(first, f"addr add 198.20.{number}.1/24 dev right", "link set right up")
            ip(second, f"addr add 198.20.{number}.2/24 dev left", "link set left up")
        yield names
