"""Reads the objects that users own: chains, profiles, rule ConfigMaps and quotas."""
