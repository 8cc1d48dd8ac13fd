"""`python -m testbed.cluster up`, `down`, or `prepare` to only install Debian's packages."""

import argparse
import sys

from testbed.cluster import lifecycle, machine
from testbed.cluster.shell import ClusterError

parser = argparse.ArgumentParser(prog="python -m testbed.cluster")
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
