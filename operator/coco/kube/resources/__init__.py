"""Builds and maintains each kind of object that the operator owns."""
