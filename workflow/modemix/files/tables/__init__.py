"""Tables in text or FITS: spectra, beams and bins."""
