"""Filters on timestreams: their settings, and the code that applies a chain of them in turn."""
