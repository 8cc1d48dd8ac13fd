"""A core: one process that carries out a plan."""
