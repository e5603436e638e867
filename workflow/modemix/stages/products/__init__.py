"""From mean spectra and data to the files that users read."""
