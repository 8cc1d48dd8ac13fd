"""The paper's Individual Scaler (section III) and CPU limits, without a clock or any I/O."""
