"""The paper's Optimized Placer (section II): pure functions that assign elements to cores."""
