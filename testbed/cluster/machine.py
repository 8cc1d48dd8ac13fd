"""What the machine must have to host the cluster, and installing the part that Debian packages."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from testbed.cluster.shell import ClusterError, run

PACKAGES = """
    buildah catatonit conntrack containernetworking-plugins debian-archive-keyring docker-registry
    ethtool gcc iproute2 iptables iputils-ping libc6-dev libseccomp-dev lua5.1 mmdebstrap nftables
    openssl pkg-config procps prometheus socat tcpdump tshark util-linux
"""
_GO = (1, 26, 6)


def obstacle():
    """Why this machine cannot host the cluster; None if it can."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "it needs root on Linux, for network namespaces and cgroups"
    if not {0, 1} <= os.sched_getaffinity(0):
        return "it needs CPUs 0 and 1: one that a kubelet reserves, and one to hand out"
    if not Path("/sys/fs/cgroup/cpuset/cpuset.cpus").exists():
        return "it needs cgroup v1 with the cpuset controller; use `make kind` on this machine"
    if not shutil.which("apt-get"):
        return "it needs Debian's packages, and there is no apt-get"
    go = run("go", "version").stdout if shutil.which("go") else ""
    found = re.search(r"go([0-9]+(\.[0-9]+)+)", go)
    if not found or tuple(map(int, found[1].split("."))) < _GO:
        return f"it needs Go {'.'.join(map(str, _GO))} or later to build Kubernetes"
    if run("unshare", "--net", "--mount", "--pid", "--fork", "true", check=False).returncode:
        return "it may not make namespaces here; a container must be privileged for that"
    return None


def prepare():
    if reason := obstacle():
        raise ClusterError(f"this machine cannot host the test cluster: {reason}")
    query = run("dpkg-query", "-W", "-f=${Package} ${db:Status-Status}\n", check=False).stdout
    installed = {line.split()[0] for line in query.splitlines() if line.endswith(" installed")}
    if missing := sorted(set(PACKAGES.split()) - installed):
        print(f"installing {' '.join(missing)}", flush=True)
        # One unreachable source must not stop packages that another has.
        subprocess.run(["apt-get", "update", "-qq"], check=False)
        quiet = {**os.environ, "DEBIAN_FRONTEND": "noninteractive"}
        run("apt-get", "install", "-y", "-qq", "--no-install-recommends", *missing, env=quiet)
