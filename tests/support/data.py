"""Public test inputs. They live in a folder `shared` beside the checkout, or in $COCO_SHARED."""

import os
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("COCO_SHARED") or CHECKOUT.parent / "shared")


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the test input {name} is not in {SHARED}")
    return SHARED / name
