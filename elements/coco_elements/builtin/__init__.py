"""One module for each built-in element type."""
