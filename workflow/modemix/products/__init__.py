"""Matrices and bandpowers on disk."""
