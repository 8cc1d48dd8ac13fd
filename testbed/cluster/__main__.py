"""Starts or removes the test cluster, or builds one of its images ahead of time."""

import argparse
import sys

from testbed.cluster import images, lifecycle
from testbed.cluster.shell import ClusterError
from testbed.release import ReleaseMissingError


def _up():
    lifecycle.up()
    print("ready: export KUBECONFIG=$PWD/.cluster/kubeconfig PATH=$PWD/.cluster/bin:$PATH")


ACTIONS = {
    "up": _up,
    "down": lifecycle.down,
    "build-image": images.build,
    "build-workload-image": images.build_workload,
    "build-release-images": images.build_release,
}
parser = argparse.ArgumentParser(prog="python -m testbed.cluster", description=__doc__)
parser.add_argument("action", choices=ACTIONS)
try:
    ACTIONS[parser.parse_args().action]()
except (ClusterError, ReleaseMissingError) as error:
    sys.exit(str(error))
