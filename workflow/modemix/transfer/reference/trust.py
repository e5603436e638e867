"""How far a reference's correction can be trusted: for other draws, and for other spectra."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from modemix.bins import Bins
from modemix.spectra import LMIN, SPECTRA, Array, Spectra, ratio_or
from modemix.transfer.reference.difference import (
    ReferenceCorrection,
    added,
    change_of,
    own_response,
)

#: An error of a bandpower above this share of it gets a warning.
NOTABLE = 0.02
# So does a correction of TT, EE or BB whose Monte Carlo error is above this.
_NOISY = 0.1
# A draw is odd if it is predicted so many times worse than the typical one, and by so much.
_ODD, _ODD_SHARE = 4, 0.01
# The mask blurs how the mistake varies with ℓ, so real errors are about so many times the estimate.
_BLURRED = 1.5


@dataclass(frozen=True, eq=False)
class Comparison:
    """The same draws through the real pipeline and the stand-in, for one pair of bands."""

    correction: ReferenceCorrection
    #: (draws, 3, bins): each draw's TT, EE and BB over its prediction from the others, less 1
    left_out: Array
    #: For each other sky, by name: the error that its shape is expected to leave in TT, EE and BB,
    #: as a share of each bandpower, and the noise of that figure. (2, 3, bins)
    shape_errors: dict[str, Array]


def _without_each(values: Array) -> Array:
    """The means along the first axis, with each entry left out in turn."""
    return (values.sum(axis=0) - values) / (len(values) - 1)


def left_out(real: Array, stand_in: Array) -> Array:
    """See `Comparison`. A draw's pure T, E and B count as one sky, so that BB holds its leakage."""
    shifts = np.array([*map(change_of, _without_each(real), _without_each(stand_in))])
    predicted = stand_in + added(shifts, stand_in)
    found, expected = (one[:, :3, :3].sum(axis=1) for one in (real, predicted))
    return ratio_or(0, found - expected, found.mean(axis=0))


def _shape_error(power: Array, leaked: Array, windows: Array, sky: Spectra) -> Array:
    """(3, bins), from mean pseudo-spectra (real | stand-in | unobserved, 3, ℓ).

    A correction that follows the true multipole fits the draws as well as one that is even across
    each output bin. For another sky the two differ, by about the error of either.
    """
    real, stand_in, drawn = power
    gains = ratio_or(0, np.array([real, stand_in]), stand_in)
    skies = np.array([sky[:3], drawn])
    (new_real, old_real), (new, old) = np.einsum("xbl,pxl,sxl->psxb", windows, gains, skies)
    error = ratio_or(1, ratio_or(1, old_real, old), ratio_or(1, new_real, new)) - 1
    # What leaks from E comes from nearby bins too, and is taken for this bin's.
    shape = ratio_or(0, new[1], old[1])
    padded = np.pad(shape, 1, mode="edge")
    uneven = (padded[2:] + padded[:-2]) / 2 - shape
    through_e = ratio_or(0, leaked * uneven * old[1], new_real[2] + np.abs(leaked) * new[1])
    error[2] = np.hypot(error[2], through_e) * np.sign(error[2])
    return _BLURRED * error


def compare(
    pseudo: Array, bandpowers: Array, bins: Bins, windows: Array, skies: Mapping[str, Spectra]
) -> Comparison:
    """Measure the correction, and how far it holds.

    Parameters
    ----------
    pseudo
        Each draw's TT→TT, EE→EE and BB→BB before any binning, through the real pipeline, the
        stand-in and neither: (draws, 3, 3, ℓ).
    bandpowers
        Each draw's through the first two, (draws, 2, 6 inputs, 6 outputs, bins).
    windows
        The stand-in's TT→TT, EE→EE and BB→BB, without the beam: (3, bins, ℓ).
    skies
        The C_ℓ of other skies, times the beam.
    """
    real, stand_in = bandpowers.swapaxes(0, 1)
    correction, count = ReferenceCorrection.measured(real, stand_in, bins), len(pseudo)
    pseudo = np.where(np.arange(pseudo.shape[-1]) < LMIN, 0, pseudo)[..., : windows.shape[-1]]
    leaked, errors = correction.change.mean[1, 2], {}
    for name, sky in skies.items():
        each = [_shape_error(power, leaked, windows, sky) for power in _without_each(pseudo)]
        errors[name] = np.array([np.mean(each, axis=0), np.std(each, axis=0) * (count - 1) ** 0.5])
    return Comparison(correction, left_out(real, stand_in), errors)


def compare_several(bandpowers: Array, bins: Bins, skies: Array, rows: Array) -> Comparison:
    """As `compare`, for draws that take the `skies` in turn. See `of_several`."""
    each, misfits = [], np.zeros((len(bandpowers), 3, len(bins)))
    for index in range(len(skies)):
        real, stand_in = bandpowers[index :: len(skies)].swapaxes(0, 1)
        each.append(ReferenceCorrection.measured(real, stand_in, bins))
        misfits[index :: len(skies)] = left_out(real, stand_in)
    return Comparison(ReferenceCorrection.of_several(each, skies, rows), misfits, {})


def _spans(chosen: Array, bins: Bins) -> str:
    """Such as "bins 1–2 (ℓ = 8–57)"."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return " and ".join(
        (f"bin {stop}" if stop == start + 1 else f"bins {start + 1}–{stop}")
        + f" (ℓ = {bins.edges[start]}–{bins.edges[stop] - 1})"
        for start, stop in edges
    )


def cautions(comparisons: Mapping[str, Comparison], first_index: int = 0) -> Iterator[str]:
    """Warnings over all pairs of bands. Draws are numbered from `first_index`."""
    every = list(comparisons.values())
    bins = every[0].correction.bins
    for name in every[0].shape_errors:
        error, noise = np.abs([one.shape_errors[name] for one in every]).swapaxes(0, 1)
        size = np.where((error > NOTABLE) & (error > 2 * noise), error, 0).max(axis=0)
        if size.any():
            spectra = ", ".join(SPECTRA[s] for s in np.flatnonzero(size.any(axis=1)))
            yield (
                f"reference: the stand-in is too far from the real pipeline for a sky like {name}. "
                f"Its {spectra} may be off by {size.max():.0%} or so in "
                f"{_spans(size.any(axis=0), bins)}, beyond the stated errors. More draws will not "
                "help. Bring the stand-in's filters and scan closer to the real ones, use narrower "
                "bins there or leave them out, or add that sky to reference.spectrum."
            )
    errors = np.max([own_response(one.correction.change.error)[:3] for one in every], axis=(0, 1))
    if (errors > _NOISY).any():
        yield (
            f"reference: its draws measure the correction to only {errors.max():.0%} in "
            f"{_spans(errors > _NOISY, bins)}. That is in the stated errors. Add draws, or widen "
            "those bins."
        )
    # TT and EE have little leakage, so an odd draw stands out. Bins of few modes are outvoted.
    misfit = np.median(np.abs([one.left_out[:, :2] for one in every]), axis=(0, 2, 3))
    if misfit.max() > max(_ODD * np.median(misfit), _ODD_SHARE):
        yield (
            f"reference: the other draws predict draw {first_index + misfit.argmax()} to "
            f"{misfit.max():.0%}, and the typical one to {np.median(misfit):.1%}. Check that the "
            "pipeline had the same settings for it."
        )
