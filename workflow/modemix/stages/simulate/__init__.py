"""From the config to the mean spectra of each column."""
