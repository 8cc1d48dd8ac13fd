"""The former name of `coco_elements.sdk.arp`, which plug-ins may still import."""

from coco_elements.sdk.arp import *  # noqa: F403
from coco_elements.sdk.arp import ArpEndpoint

Station = ArpEndpoint
