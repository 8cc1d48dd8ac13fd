"""Starts a core by forking a process that has already loaded the runtime.

Importing numba and the kernels takes over a second, which is more than most tests of a core need
for the rest. The fork is a process of its own and runs the runtime's real `main`. Tests of how a
core starts, and all those of `coco run`, use the real command instead.
"""

import contextlib
import multiprocessing
import multiprocessing.forkserver
import os
import signal
import subprocess
import sys

from coco_elements import factory
from coco_elements.registry import BUILTIN
from coco_elements.runtime.__main__ import main

# The fork server imports this module, and so has the kernels loaded before it forks.
for _kind in BUILTIN:
    factory.load(_kind)
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload([__name__])


def _run_core(flags, variables, stdin, stdout, sandbox):
    os.dup2(stdin.fileno(), sys.stdin.fileno())
    os.dup2(stdout.fileno(), sys.stdout.fileno())
    os.environ.update(variables)
    sys.argv[1:] = flags
    with sandbox.entered() if sandbox else contextlib.nullcontext():
        main()


def start_fork_server():
    """Call this before entering a network namespace, or all later cores would start in it."""
    multiprocessing.forkserver.ensure_running()


def _as_file(connection, mode):
    with connection:
        return os.fdopen(os.dup(connection.fileno()), mode)


class ForkedCore:
    """Has the part of `subprocess.Popen` that the tests use."""

    def __init__(self, flags, variables, sandbox=None):
        """With a sandbox, the core runs in its network namespace."""
        child_stdin, stdin = _CONTEXT.Pipe(duplex=False)
        stdout, child_stdout = _CONTEXT.Pipe(duplex=False)
        with child_stdin, child_stdout:
            arguments = flags, variables, child_stdin, child_stdout, sandbox
            self._process = _CONTEXT.Process(target=_run_core, args=arguments, daemon=True)
            self._process.start()
        self.pid = self._process.pid
        self.stdin, self.stdout = _as_file(stdin, "wb"), _as_file(stdout, "rb")

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("the core", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
