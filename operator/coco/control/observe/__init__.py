"""The first step of the control loop: reading the cores' reports and their load."""
