"""Re-observation: one interface, and a module for each kind of observer."""
