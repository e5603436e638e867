"""Write gal70.fits beside this file: the 70% of the sky furthest from the Galactic plane."""

from pathlib import Path

import healpy as hp
import numpy as np

sin_latitude = hp.pix2vec(512, np.arange(hp.nside2npix(512)))[2]
path = Path(__file__).with_name("gal70.fits")
hp.write_map(path, np.abs(sin_latitude) > 0.3, coord="G", dtype=np.float32, overwrite=True)
