"""Requests to the API server, and a cache of one namespace's objects."""
