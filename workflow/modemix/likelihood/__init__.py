"""From corrected bandpowers to r: a quick fit, and files for likelihood codes."""
