"""The one loop: observe, decide, act. Backends carry it out in a cluster or on this machine."""
