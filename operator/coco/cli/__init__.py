"""The `coco` command, one module for each verb."""
