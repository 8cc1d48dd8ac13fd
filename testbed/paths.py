"""Where the checkout is, and the public test inputs: in `shared` beside it, or in $COCO_SHARED."""

import os
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("COCO_SHARED") or CHECKOUT.parent / "shared")
# Built programs, images and unpacked releases are kept here, for every checkout on the machine.
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "coco-sfc"
