"""Input skies: theory spectra, a_ℓm, beams and transforms."""
