"""From the real pipeline's maps to the correction of its stand-in."""
