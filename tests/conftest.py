import os

import hypothesis

# Every kernel in the tests, also in the cores that they start, runs with its bounds checked.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
hypothesis.settings.register_profile(
    "coco", deadline=None, derandomize=True, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("coco")
