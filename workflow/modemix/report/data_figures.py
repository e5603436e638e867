"""Figures of the data: bandpowers, their correlations, the null tests and the fit."""

import numpy as np
from matplotlib.figure import Figure

from modemix.bandpowers.covariance.positive import standardized
from modemix.bandpowers.result import Bandpowers
from modemix.drawing.figure import new_figure
from modemix.drawing.points import Points, side_by_side, with_residuals
from modemix.drawing.typeset import literal
from modemix.likelihood.fit import Fit
from modemix.spectra import SPECTRA

_LABELLED_BLOCKS = 36


def bandpowers(found: Bandpowers) -> Figure:
    """Corrected bandpowers with their total errors, and the fiducial through their windows.

    The errors hold noise, sample variance and the matrices' own error. Bands share their sky, so
    their residuals move together.
    """
    return found.plot()


def fit(found: Bandpowers, best: Fit) -> Figure:
    """The BB bandpowers and the best fit, for each pair of bands."""
    panels = [(f"BB, {name}", [(pair, 2)]) for name, pair in found._shown.items()]
    points = Points(list(found.pairs), found.bins.centers, found.cl, found.total_error)
    return with_residuals(points, panels, best.model, "best fit")


def correlation(found: Bandpowers) -> Figure:
    """The correlation matrix of the total covariance, by spectrum, then pair of bands, then bin."""
    held, pairs = [SPECTRA.index(name) for name in found.spectra], found._shown
    slots = np.add.outer(held, 6 * np.array([*pairs.values()])).ravel()
    matrix = standardized(found._in_blocks().dense(slots))[1]
    figure, labels = new_figure(8.5, 7.2), list(found.spectra)
    axis = figure.subplots(gridspec_kw={"left": 0.16, "bottom": 0.18})
    figure.colorbar(axis.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.7)
    for edge in np.linspace(0, len(matrix), len(held) + 1)[1:-1] - 0.5:
        axis.axhline(edge, color="0.3", lw=0.5)
        axis.axvline(edge, color="0.3", lw=0.5)
    if 1 < len(slots) <= _LABELLED_BLOCKS:
        labels = [literal(f"{name} {pair}") for name in found.spectra for pair in pairs]
    places = (np.arange(len(labels)) + 0.5) * len(matrix) / len(labels) - 0.5
    axis.set_xticks(places, labels, rotation=90, size="small")
    axis.set_yticks(places, labels, size="small")
    return figure


def nulls(found: Bandpowers) -> Figure | None:
    """Null bandpowers over their errors: spectra of half the difference of two groups of splits.

    Any sky that their unlike filtering is known to leave has been subtracted. The table gives χ²,
    and the probability of a larger χ² by chance.
    """
    if not found.nulls:
        return None
    figure, ell = (
        new_figure(max(2 * len(found.spectra), 6), 0.7 + 1.9 * len(found.nulls)),
        found.bins.centers,
    )
    axes = figure.subplots(
        len(found.nulls), len(found.spectra), sharex=True, sharey=True, squeeze=False
    )
    for row, (name, null) in zip(axes, found.nulls.items(), strict=True):
        pulls, pairs = (
            null.cl / np.where(null.error > 0, null.error, np.nan),
            null._shown(found.pairs),
        )
        for axis, spectrum in zip(row, found.spectra, strict=True):
            axis.axhspan(-1, 1, color="0.9")
            for place, (pair, index) in enumerate(pairs.items()):
                x = side_by_side(ell, place, len(pairs))
                axis.plot(
                    x, pulls[index, SPECTRA.index(spectrum)], "o", ms=2.5, label=literal(pair)
                )
        row[0].set_ylabel(f"{literal(name)}\nnull / σ")
    for top, bottom, spectrum in zip(axes[0], axes[-1], found.spectra, strict=True):
        top.set_title(spectrum)
        bottom.set_xlabel("ℓ")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="upper center", ncols=8, frameon=False
    )
    return figure
