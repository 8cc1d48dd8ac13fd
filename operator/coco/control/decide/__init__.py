"""The second step of the control loop: working out the next layout."""
