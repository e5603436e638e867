"""Whether spectra can be the C_ℓ or D_ℓ that their header only implies.

Masks, filters, beams and noise change a spectrum too much for it to be recognized. But they leave
it near or below the CMB, unless it is flat like noise or falls like the C_ℓ of a foreground.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from modemix.files.tables.outlines import SKY, outline_at
from modemix.spectra import LMIN, Array, dl_factor

# C_ℓ in μK² of white noise at 35 and at 350 μK·arcmin.
_COMMON_NOISE, _HIGH_NOISE = 1e-4, 1e-2
_BAND_RATIO = 1.3


@dataclass(frozen=True)
class _Bands:
    """One spectrum's positive means in bands of log ℓ."""

    name: str
    ell: Array
    values: Array
    #: The values over the CMB's C_ℓ.
    excess: Array

    def slope(self, low: float, high: float) -> float:
        """d log(value) / d log ℓ between two multipoles, or NaN if too few bands lie there."""
        inside = (self.ell >= low) & (self.ell <= high)
        if inside.sum() < 2:
            return np.nan
        ell = self.ell[inside]
        return float(np.polyfit(np.log(ell), np.log(self.values[inside]), 1, w=np.sqrt(ell))[0])


def _bands(ell: Array, spectra: Mapping[str, Array]) -> Iterator[_Bands]:
    used = (ell >= LMIN) & (ell <= max(SKY["TT"]))
    present = [name for name in ("TT", "EE", "BB") if name in spectra and spectra[name][used].any()]
    for name in present or [name for name in ("TE",) if name in spectra]:
        rows = used & (spectra[name] != 0)
        at, values = ell[rows], np.abs(spectra[name][rows]) if name == "TE" else spectra[name][rows]
        sky = outline_at(SKY[name], at) / dl_factor(at)
        _, band = np.unique(np.log(np.maximum(at, 4)) // np.log(_BAND_RATIO), return_inverse=True)
        centres, means, expected = (
            np.bincount(band, x) / np.bincount(band) for x in (at, values, sky)
        )
        if (kept := means > 0).any():
            yield _Bands(name, centres[kept], means[kept], (means / expected)[kept])


def _follows_the_cmb(bands: _Bands) -> bool:
    """Whether the values are the CMB's C_ℓ over a span in which D_ℓ would have drifted off."""
    if bands.name not in ("TT", "EE"):
        return False
    close = np.abs(np.log(bands.excess)) < np.log(1.6)
    # Below ℓ = 40, the C_ℓ of EE climbs much as the D_ℓ of noise does.
    for start in bands.ell[bands.ell >= (8 if bands.name == "TT" else 40)]:
        inside = (bands.ell >= start) & (bands.ell <= 3.3 * start)
        if close[inside].all() and bands.ell[inside][-1] > 2.4 * start:
            return True
    return False


def _falls(bands: _Bands) -> bool:
    """Whether the values fall from their peak more steeply than a D_ℓ, beyond what a beam does."""
    peak = int(np.argmax(bands.values))
    after = (bands.ell >= bands.ell[peak]) & (bands.values > 1e-5 * bands.values[peak])
    ell, values = bands.ell[after], np.log(bands.values[after])
    # Reionization and damping make D_ℓ itself fall, below ℓ = 15 and above 220.
    if len(ell) < 4 or ell[0] > 150 or ell[-1] < max(30, 3 * ell[0]):
        return False
    if bands.slope(ell[0], 4 * ell[0]) > -0.6:
        return False
    terms = np.transpose([np.ones(len(ell)), np.log(ell), -((ell / ell[-1]) ** 2)])
    _, slope, beam = np.linalg.lstsq(terms, values, rcond=None)[0]
    return bool((slope if beam > 0 else bands.slope(ell[0], ell[-1])) < -1.1)


def _falls_from_the_start(bands: _Bands, *, theory: bool) -> bool:
    """Unfiltered C_ℓ of the CMB, tensor modes and foregrounds do, and their D_ℓ do not."""
    later = bands.values[(bands.ell > 18) & (bands.ell < 40)]
    if bands.ell[0] > 10 or not later.size:
        return False
    # A wide beam can tilt a measured D_ℓ as much, and so can the zero of TE.
    steep = theory and bands.name != "TE" and bands.slope(0, 40) < -0.9
    return bool(steep or later.max() < 0.05 * bands.values[0])


def _is_lensing_or_noise(bands: _Bands) -> bool:
    """Whether the values level off as low as the C_ℓ of lensing, below any D_ℓ of interest."""
    later = bands.values[(bands.ell > 15) & (bands.ell < 100)]
    return bool(-1.1 < bands.slope(15, 100) < 0.15 and later.max() < 2 * _COMMON_NOISE)


def _is_white(bands: _Bands) -> bool:
    """Whether the values are constant, or are or become flat at a height that noise can have."""
    if len(bands.ell) > 1 and np.ptp(bands.values) < 0.02 * bands.values.max():
        return True
    for start, highest in ((0, 10), (bands.ell[-1] / 2.5, _HIGH_NOISE)):
        ell, values = bands.ell[bands.ell >= start], bands.values[bands.ell >= start]
        level = np.median(values)
        within_scatter = (np.abs(np.log(values / level)) < 0.15 + 8 / ell).all()
        flat = within_scatter and abs(bands.slope(start, np.inf)) < 0.15
        if flat and bands.name != "TE" and level < highest and ell[-1] > 1.5 * ell[0]:
            return True
    return False


def _is_filtered_cmb(found: list[_Bands]) -> bool:
    """Whether TT is a fair part of the CMB's C_ℓ, and further above EE than a foreground is."""
    if [bands.name for bands in found[:2]] != ["TT", "EE"]:
        return False
    tt, ee = found[:2]
    return bool(
        0.01 < tt.excess.max() < 2
        and tt.values.max() > 200 * ee.values.max()
        and not _is_too_high(ee, _HIGH_NOISE)
        and not any(map(_is_a_bump, found[1:]))
    )


def _is_too_high(bands: _Bands, noise: float = _COMMON_NOISE) -> bool:
    ceiling = 4 * bands.values / bands.excess + noise
    # A few multipoles scatter too much to judge by.
    return bool((bands.values > ceiling)[bands.ell >= min(6, bands.ell[-1])].any())


def _has_the_shape_of_dl(bands: _Bands) -> bool:
    """Whether the values climb as the D_ℓ of the CMB or noise does, or sink as that of dust."""
    peak = bands.ell[np.argmax(bands.values)]
    if bands.slope(peak / 3, peak) > 0.4 and (
        bands.excess.max() > 4 or (peak > 150 and bands.excess.max() < 0.03)
    ):
        return True
    if bands.name == "TT" and bands.slope(bands.ell[-1] / 3, np.inf) > 1.2:
        return True
    slope = bands.slope(0, np.inf)
    return bool(-1 < slope < -0.1 and np.ptp(np.log(bands.values / bands.ell**slope)) < 0.5)


def _is_a_bump(bands: _Bands) -> bool:
    """Whether BB peaks where the D_ℓ of tensor modes does, too high to be their C_ℓ."""
    peak = bands.ell[np.argmax(bands.values)]
    rises = bands.slope(peak / 3, peak) > 0.8
    return bool(bands.name == "BB" and 40 < peak < 130 and rises and bands.excess.max() > 10)


def _is_plainly_cl(bands: _Bands, *, theory: bool) -> bool:
    return _follows_the_cmb(bands) or _falls_from_the_start(bands, theory=theory)


def speaks_against_cl(ell: Array, spectra: Mapping[str, Array], *, theory: bool) -> bool:
    """Whether values in μK² are unlike a C_ℓ. Only a `theory` is known to be unfiltered."""
    found = list(_bands(ell, spectra))
    coloured = [bands for bands in found if not _is_white(bands)]
    if not coloured or _is_plainly_cl(found[0], theory=theory):
        return False
    lead = coloured[0]
    if theory and len(lead.ell) < 4:
        return False
    if theory and lead.ell[-1] > 20:
        starts_late = lead.ell[0] > 10 and _falls(lead)
        return not (starts_late or _is_plainly_cl(lead, theory=True) or _is_lensing_or_noise(lead))
    if theory:
        return any(_is_too_high(bands) and bands.slope(0, 20) > -0.7 for bands in coloured)
    if _is_filtered_cmb(found) or (_falls(lead) and not any(map(_is_a_bump, coloured[1:]))):
        return False
    if any(_is_too_high(bands) and not _falls(bands) for bands in coloured):
        return True
    return lead is found[0] and _has_the_shape_of_dl(lead)


def speaks_against_dl(ell: Array, spectra: Mapping[str, Array], *, theory: bool) -> bool:
    """Whether values in μK² are unlike a D_ℓ. A measured one must have the CMB's height in TT."""
    found = list(_bands(ell, spectra))
    if not found:
        return False
    lead = found[0]
    if theory:
        return _is_plainly_cl(lead, theory=True) or _is_lensing_or_noise(lead)
    height = float(np.max(lead.excess / dl_factor(lead.ell)))
    return lead.name != "TT" or height < 0.1 or not speaks_against_cl(ell, spectra, theory=False)
