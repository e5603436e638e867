"""Bounds on the bias from correcting split cross-spectra with a matrix of all the data.

Leakage that differs between splits is in that matrix and not in the cross-spectra, so the
correction takes off power that was never there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from modemix.bandpowers.correction import unmix
from modemix.bandpowers.result import Bandpowers
from modemix.spectra import SPECTRA, Array
from modemix.transfer.columns.crossing import Crossing
from modemix.transfer.matrix import TransferMatrix


def split_bias(
    cross: Array, crossing: Crossing, matrices: Sequence[TransferMatrix], spectra: Sequence[str]
) -> dict[str, Any]:
    """Two bounds in μK², each (pairs, 6, bins), from bandpowers (splits, splits, pairs, 6, bins).

    "differences" is the power of all that differs between the splits, in their mean. It holds the
    whole bias, and the noise too. "temperature" is the fiducial's leakage from T into Q and U, as
    each pair's J_bb′ has it. That is the usual cause, and the bound has no noise.
    """
    first, second = np.triu_indices(len(crossing.counts))
    count, of_own = np.array(crossing.counts)[first, None, None], crossing.factors[1][first, second]
    excess = -of_own[:, None, None] * (np.trace(cross) - cross.sum(axis=(0, 1)) / count)
    bounds: dict[str, Any] = {"differences": [], "temperature": []}
    for matrix, power in zip(matrices, excess, strict=True):
        clean = matrix.without_temperature_leakage()
        leaked = matrix.apply(matrix.fiducial) - clean.apply(matrix.fiducial)
        bounds["differences"].append(unmix(matrix, power, spectra).tolist())
        bounds["temperature"].append(unmix(matrix, leaked, spectra).tolist())
    return bounds


def describe_split_bias(found: Bandpowers, fiducial: Array) -> list[str]:
    """A sentence for each band with itself, if the bandpowers carry the bounds."""
    if not (bounds := found.info.get("split_bias")):
        return []
    expected = np.abs(found.bins.average(fiducial))

    def largest(name: str, index: int, wanted: Sequence[str]) -> str:
        words = []
        for s in (SPECTRA.index(one) for one in wanted if one in found.spectra):
            size = np.abs(bounds[name][index][s])
            shares = {"the fiducial": expected[s], "the error": found.error[index, s]}
            parts = [
                f"{(size / unit).max():.1%} of {what}"
                for what, unit in shares.items()
                if unit.all()
            ]
            words.append(f"{SPECTRA[s]} {' or '.join(parts) or f'{size.max():.2g} μK²'}")
        return ", ".join(words)

    sentences = []
    for index, (pair, (one, two)) in enumerate(found.pairs.items()):
        if one == two and one in found.info.get("split_bias_of", found.bands):
            leaked = largest("temperature", index, SPECTRA[1:3])
            sentences.append(
                f"{pair}: the observer has no splits, so the bandpowers may be too low. In the "
                "worst bin, all that differs between the splits, noise included, amounts to: "
                f"{largest('differences', index, SPECTRA[:3])}."
                + f" Leakage from T, the usual cause, amounts to: {leaked}."
                * bool(leaked)
            )
    return sentences
