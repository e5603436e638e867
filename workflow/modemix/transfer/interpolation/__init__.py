"""The columns of J^interp that lie between its simulated ones."""
