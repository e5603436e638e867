"""How text and FITS files are taken apart, for the readers one level up."""
