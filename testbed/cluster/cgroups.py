"""Creates and removes each node's cgroups.

They are children of the caller's cgroups, so the caller's limits also apply to the nodes.
"""

import os
from pathlib import Path

from testbed.cluster.constants import STATE
from testbed.cluster.shell import wait_for

_ROOT = Path("/sys/fs/cgroup")


def own():
    """Returns the caller's cgroup in each version 1 hierarchy, by the hierarchy's controllers."""
    lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    return {
        controllers: _ROOT / controllers.removeprefix("name=") / path.lstrip("/")
        for _, controllers, path in lines
        if controllers and (_ROOT / controllers.removeprefix("name=")).is_dir()
    }


def create(name):
    groups = [parent / name for parent in own().values()]
    with (STATE / "cgroups").open("a") as listing:
        listing.writelines(f"{group}\n" for group in groups)
    for group in groups:
        group.mkdir(exist_ok=True)
        for setting in ("cpuset.cpus", "cpuset.mems"):
            if (group / setting).exists():
                (group / setting).write_text((group.parent / setting).read_text())
    return groups


def _try_to_remove(group):
    try:
        for folder, _, _ in os.walk(group, topdown=False):
            Path(folder).rmdir()
    except OSError:  # Its last processes have not ended yet.
        return False
    return True


def remove_all():
    listing = STATE / "cgroups"
    for group in listing.read_text().splitlines() if listing.exists() else ():
        wait_for(f"{group} to empty", lambda group=group: _try_to_remove(group), 60)
