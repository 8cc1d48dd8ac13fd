"""The CoCo operator: resources in, placed and running chains out."""
