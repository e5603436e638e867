"""Files as users bring them, and safe writing."""
