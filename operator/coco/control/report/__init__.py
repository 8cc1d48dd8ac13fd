"""The last step of the control loop: telling users the state of their chains."""
