"""A real multi-node Kubernetes cluster on one Linux machine, with no Docker and no image pulls."""
