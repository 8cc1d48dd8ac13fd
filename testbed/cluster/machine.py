"""Checks that this machine can host the cluster, and installs the Debian packages that it needs.

Only the standard library is used, so that this can run before anything else is installed.
"""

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


def unmet_requirement():
    """Returns the reason why this machine cannot host the cluster, or None if it can."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "it needs root on Linux, for network namespaces and cgroups"
    if not {0, 1} <= os.sched_getaffinity(0):
        return "it needs CPUs 0 and 1: one that a kubelet reserves, and one for pods"
    if not Path("/sys/fs/cgroup/cpuset/cpuset.cpus").exists():
        return "it needs cgroup v1 with the cpuset controller; use `make kind` on this machine"
    if not shutil.which("apt-get"):
        return "it needs Debian's packages, and there is no apt-get"
    go = run("go", "version").stdout if shutil.which("go") else ""
    found = re.search(r"go([0-9]+(\.[0-9]+)+)", go)
    if not found or tuple(map(int, found[1].split("."))) < _GO:
        return f"it needs Go {'.'.join(map(str, _GO))} or later to build Kubernetes"
    if run("unshare", "--net", "--mount", "--pid", "--fork", "true", check=False).returncode:
        return "it needs to create namespaces, which a container may do only if it is privileged"
    return None


def prepare():
    if reason := unmet_requirement():
        raise ClusterError(f"this machine cannot host the test cluster: {reason}")
    query = run("dpkg-query", "-W", "-f=${Package} ${db:Status-Status}\n", check=False).stdout
    installed = {line.split()[0] for line in query.splitlines() if line.endswith(" installed")}
    if missing := sorted(set(PACKAGES.split()) - installed):
        print(f"installing {' '.join(missing)}", flush=True)
        # The update fails if any source is unreachable, though the others may have the packages.
        subprocess.run(["apt-get", "update", "-qq"], check=False)
        quiet = {**os.environ, "DEBIAN_FRONTEND": "noninteractive"}
        run("apt-get", "install", "-y", "-qq", "--no-install-recommends", *missing, env=quiet)


if __name__ == "__main__":
    try:
        prepare()
    except ClusterError as error:
        sys.exit(str(error))
