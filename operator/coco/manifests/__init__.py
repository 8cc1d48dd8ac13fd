"""Reads manifests, resolves their profiles and rule files, and checks chains against each other."""
