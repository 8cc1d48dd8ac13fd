"""The Optimized Placer (paper, section II). Pure functions from chains to cores."""
