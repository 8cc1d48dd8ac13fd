"""Reads what the verbs take as input: files, and a cluster through kubectl."""
