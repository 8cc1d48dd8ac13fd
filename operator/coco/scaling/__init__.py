"""The Individual Scaler (paper, section III) and CPU limits. No clock, and no I/O."""
