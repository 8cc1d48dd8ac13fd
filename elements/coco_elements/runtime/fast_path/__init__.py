"""Carries batches from a port through the built-in elements to a port, without Python."""
