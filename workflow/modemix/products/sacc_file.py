"""Bandpowers as SACC, for likelihood codes.

A SACC window relates a bandpower to the theory of its own spectrum only. So SACC gets the blocks
XY→XY of the true windows, and bandpowers from which the other blocks' share is subtracted, as
the fiducial gives it. Its windows times the theory are then the prediction, with no offset.
"""

from pathlib import Path

import numpy as np

from modemix.bandpowers.fields import FieldPairs, Fields
from modemix.bandpowers.result import Bandpowers
from modemix.files.atomic import atomic_path
from modemix.sky.bandpass import Bandpass, recorded_bandpasses
from modemix.spectra import Array

#: In version 1, TE, EB and TB between two bands were the mean of their two orders.
FORMAT_VERSION = 2
_LEAKAGE_NOTE = (
    "SACC windows cannot mix spectra, so the fiducial's leakage between spectra, such as EE to BB, "
    "has been subtracted from the bandpowers."
)


def own_windows(bandpowers: Bandpowers) -> Array:
    """The blocks XY→XY, (pairs, 6, bins, ℓ)."""
    return np.einsum("psbsl->psbl", bandpowers.windows)


def through_own_windows(bandpowers: Bandpowers, cl: Array) -> Array:
    """(pairs, 6, bins), for the theory `cl`: (6, ℓ), or (pairs, 6, ℓ)."""
    return (own_windows(bandpowers) @ cl[..., : bandpowers.windows.shape[-1], None])[..., 0]


def left_out(bandpowers: Bandpowers, cl: Array) -> Array:
    """What other spectra add to each bandpower for the theory `cl`, (pairs, 6, bins)."""
    return bandpowers.predict(cl) + bandpowers.offset - through_own_windows(bandpowers, cl)


def without_leakage(bandpowers: Bandpowers, fiducial: Array) -> Array:
    """The bandpowers that the `own_windows` predict, as (bins, fields, fields)."""
    values = bandpowers.cl + bandpowers.offset - left_out(bandpowers, fiducial)
    fields, asymmetry = Fields(bandpowers), bandpowers.asymmetry
    found = fields.matrices(values, asymmetric=True)
    # An asymmetry has had all the fiducial's leakage taken off. Its window holds its own part.
    for name, own in asymmetry.windows.items() if asymmetry else ():
        pair = [*bandpowers.pairs].index(name)
        cl = (fiducial[pair] if fiducial.ndim > 2 else fiducial)[3:, : own.rows.shape[-1]]
        more = np.zeros((len(fields.layout.crossed), *own.offset.shape))
        more[fields.layout.crossed.index(pair)] = np.einsum("sbsl,sl->sb", own.rows[:, :, 3:6], cl)
        found += fields.layout.fields(np.zeros(values.shape), np.nan_to_num(more))
    return found


def tracer_name(band: str) -> str:
    return f"band{band}"


def write_spectra_as_sacc(
    path: str | Path,
    bandpowers: Bandpowers,
    pairs: FieldPairs,
    matrices: Array,
    covariance: Array | None,
    note: str,
) -> None:
    """Write these `pairs` of the fields' `matrices`, with the windows of the `bandpowers`."""
    import sacc

    fields, file, ell = Fields(bandpowers), sacc.Sacc(), np.arange(bandpowers.windows.shape[-1])
    for band, known in recorded_bandpasses(bandpowers.info, bandpowers.bands).items():
        # The windows already hold the beam.
        own = known or Bandpass.of(np.nan)
        nu, bandpass = own.frequencies, own.transmission
        file.add_tracer(
            "NuMap", tracer_name(band), quantity="cmb_polarization", spin=2, nu=nu,
            bandpass=bandpass, ell=ell, beam=np.ones(len(ell)), nu_unit="GHz", map_unit="uK_CMB",
        )  # fmt: skip
    for (one, two), row in zip(pairs, fields.rows(matrices, pairs), strict=True):
        data_type = "cl_" + (one[1] + two[1]).lower().replace("t", "0")
        window = np.ascontiguousarray(fields.windows(one, two)[:, fields.place(one, two)[1]].T)
        file.add_ell_cl(
            data_type, tracer_name(one[0]), tracer_name(two[0]), bandpowers.bins.centers, row,
            window=sacc.BandpowerWindow(ell, window),
        )  # fmt: skip
    if covariance is not None:
        file.add_covariance(covariance)
    file.metadata.update(modemix_format=FORMAT_VERSION, content=note, leakage=_LEAKAGE_NOTE)
    with atomic_path(path) as scratch:
        file.save_fits(str(scratch))


def write_sacc(
    path: str | Path, bandpowers: Bandpowers, fiducial: Array, *, total: bool = False
) -> None:
    """Every spectrum, with the covariance of the noise or the `total` one."""
    bands, names = bandpowers.pairs.values(), bandpowers.spectra
    pairs = [((one, x), (two, y)) for one, two in bands for x, y in map(tuple, names)]
    if bandpowers.asymmetry:
        pairs += [((a, y), (b, x)) for (a, x), (b, y) in pairs if a != b and x != y]
    fields = Fields(bandpowers)
    pairs = [two for two in pairs if fields.is_measured(*two)]
    covariance = fields.covariance(pairs, total=total)
    holds = "noise, sample variance and the matrices' error" if total else "noise alone"
    note = f"Corrected C_l in uK^2. The covariance holds {holds}."
    values = without_leakage(bandpowers, fiducial)
    write_spectra_as_sacc(path, bandpowers, pairs, values, covariance, note)
