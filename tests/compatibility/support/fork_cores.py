"""Starts a core for each line of JSON on standard input, and prints its process id.

Loading the kernels takes most of a core's start, so they are loaded once and each core is a fork.
"""

import json
import os
import runpy
import signal
import sys

from coco_elements.testing import Bench

for kind in sys.argv[1:]:
    Bench(kind)
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
for line in sys.stdin:
    order = json.loads(line)
    if pid := os.fork():
        print(pid, flush=True)
        continue
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    os.environ.update(order["environment"])
    sys.argv[1:] = order["arguments"]
    runpy.run_module(order["module"], run_name="__main__")
    sys.exit()
# Standard input has ended, so the test is over. The cores are in this process's own group.
os.killpg(os.getpid(), signal.SIGKILL)
