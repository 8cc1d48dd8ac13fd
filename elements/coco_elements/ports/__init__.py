"""Where frames enter and leave a chain."""
