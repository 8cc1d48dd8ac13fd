"""`python -m tests.cluster up`, `down`, or `prepare` to only install Debian's packages."""

import argparse
import sys

from tests.cluster import lifecycle, machine
from tests.cluster.shell import ClusterError

parser = argparse.ArgumentParser(prog="python -m tests.cluster")
parser.add_argument("action", choices=["up", "down", "prepare"])
try:
    if (action := parser.parse_args().action) == "prepare":
        machine.prepare()
    elif action == "up":
        lifecycle.up()
        print("ready: export KUBECONFIG=$PWD/.cluster/kubeconfig PATH=$PWD/.cluster/bin:$PATH")
    else:
        lifecycle.down()
except ClusterError as error:
    sys.exit(str(error))
