"""The port through which attached pods reach their chain."""
