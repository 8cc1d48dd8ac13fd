"""Where the checkout is, and the public test inputs: in `shared` beside it, or in $COCO_SHARED."""

import os
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("COCO_SHARED") or CHECKOUT.parent / "shared")
