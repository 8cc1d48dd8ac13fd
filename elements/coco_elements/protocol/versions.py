"""The version of plans and reports.

A chain's image may be older or newer than the operator. Within one version, fields are only added,
each has a default, and a reader ignores those that it does not know. A core lists the additions
that it understands in its report: see `coco_elements.features`. Any other change needs a new
version, and the operator must go on speaking the older ones.
"""

from typing import Annotated

from pydantic import AfterValidator

VERSION = 1


def _check(version: int) -> int:
    if version != VERSION:
        raise ValueError(f"has format version {version}, but only version {VERSION} is known here")
    return version


Version = Annotated[int, AfterValidator(_check)]
