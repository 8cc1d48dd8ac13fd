"""Measures φ, the CPU that an element takes at a given speed (paper, section V-A)."""
