"""Simulate the example's maps with healpy, as means over each pixel of a finer sky."""

from pathlib import Path

import healpy as hp
import numpy as np
import telescope

import modemix

HERE = Path(__file__).parent
NSIDE, FINE, LMAX = 32, 256, 255
#: Of each band: its receiver, FWHM in arcminutes, splits, and depth of Q and U in μK·arcmin.
BANDS = {
    "95": ("low", 180, 4, 6),
    "150": ("high", 150, 4, 6),
    "353": ("dust", 130, 2, 200),
    "23": ("synchrotron", 160, 1, 80),
}
KELVIN_PER_GHZ, CMB_KELVIN = 0.04799243, 2.7255


def rayleigh_jeans(ghz):
    """The antenna temperature of one unit of CMB temperature."""
    x = KELVIN_PER_GHZ * ghz / CMB_KELVIN
    return x**2 * np.exp(x) / np.expm1(x) ** 2


def as_cmb(spectrum, band):
    """The CMB temperature that a band records of a spectrum of antenna temperature."""
    ghz, passed = np.loadtxt(HERE / "353.txt").T if band == "353" else (float(band), 1)
    return np.sum(passed * ghz**2 * spectrum(ghz)) / np.sum(passed * ghz**2 * rayleigh_jeans(ghz))


def dust(ghz):
    return ghz**2.53 / np.expm1(KELVIN_PER_GHZ * ghz / 19.6)


def synchrotron(ghz):
    return ghz**-3.1


#: The spectrum of each foreground, its frequency in GHz, and its BB at ℓ = 80 and its slope there.
FOREGROUNDS = [(dust, 353, 5, -0.28), (synchrotron, 23, 1.5, -0.6)]
#: The unit of each outside map, and the μK of CMB temperature in one of it.
UNITS = {
    "353": ("MJy/sr", as_cmb(lambda ghz: 353 / ghz**3 / 3.07236e-8, "353")),
    "23": ("mK_RJ", 1e3 / rayleigh_jeans(23)),
}


def skies(rng):
    """The a_ℓm of each band: ΛCDM with r = 0.03, dust and synchrotron."""
    ell = np.maximum(np.arange(LMAX + 1), 2)
    np.random.seed(rng.integers(2**32))  # noqa: NPY002
    alm = dict.fromkeys(BANDS, hp.synalm(modemix.lcdm()[:4, : LMAX + 1], new=True))
    for spectrum, pivot, amplitude, slope in FOREGROUNDS:
        bb = amplitude * (ell / 80) ** slope * 2 * np.pi / ell / (ell + 1)
        own = hp.synalm([0 * bb, 2 * bb, bb, 0 * bb], new=True)
        unit = spectrum(pivot) / rayleigh_jeans(pivot)
        alm = {band: one + own * as_cmb(spectrum, band) / unit for band, one in alm.items()}
    return alm


def splits(band, alm, rng):
    """A band's maps in μK. The outside ones are Galactic, and have finer pixels."""
    receiver, fwhm, count, depth = BANDS[band]
    nside = 2 * NSIDE if band in UNITS else NSIDE
    if band in UNITS:
        alm = hp.Rotator(coord="CG").rotate_alm(alm)
    sky = hp.ud_grade(hp.alm2map(alm, FINE, fwhm=np.radians(fwhm / 60)), nside)
    sigma = depth * np.sqrt(count) / hp.nside2resol(nside, arcmin=True) * np.sqrt([[0.5], [1], [1]])
    noisy = sky + sigma * rng.normal(size=(count, *sky.shape))
    if band in UNITS:
        return noisy
    return [telescope.observe(one[None], receiver, split)[0] for split, one in enumerate(noisy)]


def write(folder, rng):
    folder.mkdir(exist_ok=True)
    for band, alm in skies(rng).items():
        unit, size = UNITS.get(band, ("uK", 1))
        header = {"column_units": unit, "coord": "G" if band in UNITS else "C", "dtype": np.float32}
        for split, maps in enumerate(splits(band, alm, rng)):
            hp.write_map(folder / f"{band}-{split}.fits", maps / size, overwrite=True, **header)


if __name__ == "__main__":
    write(HERE / "maps", np.random.default_rng(1))
