"""Reads and writes packet capture files."""
