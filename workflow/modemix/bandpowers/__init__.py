"""From split maps to corrected bandpowers."""
