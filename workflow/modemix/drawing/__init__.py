"""Figures and tables of plain arrays, for the report and for notebooks."""
