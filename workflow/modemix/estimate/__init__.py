"""From maps to spectra."""
