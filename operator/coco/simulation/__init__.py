"""Replays a load series in virtual time, for `coco simulate`."""
