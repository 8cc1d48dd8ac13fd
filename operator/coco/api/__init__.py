"""The two custom resources: their fields, units and status. Nothing here uses I/O or a clock."""
