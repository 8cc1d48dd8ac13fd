"""The control loop. A backend carries out its decisions in a cluster or on this machine."""
