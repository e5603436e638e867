"""A matrix's columns: the skies that they take, and the mean of their spectra."""
