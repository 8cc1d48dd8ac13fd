"""Runs commands such as kubectl and helm, and waits for conditions."""

import subprocess
import time

from testbed.cluster.constants import ACCESS, KUBECONFIG, STATE


class ClusterError(Exception):
    """A command failed, or something did not happen in time."""


def run(*command, check=True, **options):
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, **options)
    if check and done.returncode:
        output = (done.stdout + done.stderr)[-4000:]
        raise ClusterError(f"{' '.join(words)} ended with status {done.returncode}:\n{output}")
    return done


def kubectl(*arguments, **options):
    own = "--kubeconfig", KUBECONFIG, "--cache-dir", ACCESS / "cache"
    return run(ACCESS / "bin/kubectl", *own, *arguments, **options)


def helm(*arguments, **options):
    return run(ACCESS / "bin/helm", "--kubeconfig", KUBECONFIG, *arguments, **options)


def wait_for(what, check, seconds=120):
    """Calls `check` until it returns a true value, and returns that value."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        if time.monotonic() > deadline:
            raise ClusterError(f"waited {seconds} s for {what}; logs are in {STATE / 'logs'}")
        time.sleep(0.25)
    return result
