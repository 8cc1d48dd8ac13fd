"""Readings of the cores' buffers and counters, from Prometheus or straight from the cores."""
