"""Bandpowers as SACC, for likelihood codes.

A SACC window relates a bandpower to the theory of its own spectrum only. So SACC gets the blocks
XY→XY of the true windows, and bandpowers from which the other blocks' share is subtracted, as
the fiducial gives it. Its windows times the theory are then the prediction, with no offset.
"""

import re
from pathlib import Path

import numpy as np

from modemix.bandpowers.correct import Bandpowers
from modemix.files.atomic import atomic_path
from modemix.products.fits import FORMAT_VERSION
from modemix.spectra import SPECTRA, Array, Spectra


def own_windows(bandpowers: Bandpowers) -> Array:
    """The blocks XY→XY, (pairs, 6, bins, ℓ)."""
    return np.einsum("psbsl->psbl", bandpowers.windows)


def left_out(bandpowers: Bandpowers, cl: Spectra) -> Array:
    """What other spectra add to each bandpower for the theory `cl`, (pairs, 6, bins)."""
    cl = cl[:, : bandpowers.windows.shape[-1]]
    return np.tensordot(bandpowers.windows, cl, 2) - np.einsum(
        "psbl,sl->psb", own_windows(bandpowers), cl
    )


def write_sacc(path: str | Path, bandpowers: Bandpowers, fiducial: Spectra) -> None:
    import sacc

    file, ell = sacc.Sacc(), np.arange(bandpowers.windows.shape[-1])
    for band in dict.fromkeys(band for pair in bandpowers.pairs.values() for band in pair):
        # Only the band's name is known: a narrow bandpass at that frequency, and a beam that the
        # windows already hold.
        frequency = float(band) if re.fullmatch(r"\d+\.?\d*", band) else np.nan
        nu, bandpass = frequency + np.array([-0.5, 0, 0.5]), np.array([0.0, 1.0, 0.0])
        file.add_tracer(
            "NuMap", f"band{band}", quantity="cmb_polarization", spin=2, nu=nu, bandpass=bandpass,
            ell=ell, beam=np.ones(len(ell)), nu_unit="GHz", map_unit="uK_CMB",
        )  # fmt: skip
    values = bandpowers.cl + bandpowers.offset - left_out(bandpowers, fiducial)
    for (one, two), cl, windows in zip(
        bandpowers.pairs.values(), values, own_windows(bandpowers), strict=True
    ):
        for name, row, window in zip(SPECTRA, cl, windows, strict=True):
            if name not in bandpowers.spectra:
                continue
            data_type = "cl_" + name.lower().replace("t", "0")
            file.add_ell_cl(
                data_type, f"band{one}", f"band{two}", bandpowers.bins.centers, row,
                window=sacc.BandpowerWindow(ell, np.ascontiguousarray(window.T)),
            )  # fmt: skip
    held = np.isfinite(bandpowers.cl).ravel()
    file.add_covariance(bandpowers.covariance[np.ix_(held, held)])
    file.metadata["modemix_format"] = FORMAT_VERSION
    with atomic_path(path) as scratch:
        file.save_fits(str(scratch))
