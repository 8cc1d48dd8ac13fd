import time

import numpy as np

from coco_elements.runtime.fast_path.cpu_clock import cpu_time
from coco_elements.runtime.fast_path.stage import Progress, new_progress
from coco_elements.sdk import Int64s, kernel


@kernel
def read_often(progress: Progress, readings: Int64s) -> None:
    for i in range(len(readings)):
        readings[i] = cpu_time(progress[0])


def test_it_follows_the_threads_cpu_time_and_stands_still_while_the_thread_sleeps():
    progress, readings = new_progress(), np.zeros(100_000, np.int64)
    for _ in range(5):
        time.sleep(0.02)
        before = time.thread_time_ns()
        read_often(progress, readings)
        assert before <= readings[0] <= readings[-1] <= time.thread_time_ns() + 1_000_000
        assert readings[0] < readings[-1]
        assert np.diff(readings).min() >= 0
