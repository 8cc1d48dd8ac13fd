"""What the ports that use a socket have in common."""
