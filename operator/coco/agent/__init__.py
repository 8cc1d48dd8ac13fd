"""The node agent, which steers the traffic of selected pods into their chains."""
