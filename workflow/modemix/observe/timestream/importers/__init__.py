"""Pointing files from other programs' observations."""
