"""Figures of the reference: the correction of the stand-in, and how far it holds."""

import numpy as np
from matplotlib.figure import Figure

from modemix.drawing.figure import new_figure
from modemix.drawing.typeset import literal
from modemix.report.results import Results
from modemix.spectra import SPECTRA
from modemix.transfer.reference.trust import NOTABLE


def correction(results: Results) -> Figure | None:
    """What the real pipeline adds to each block of the stand-in's matrix, in each bin.

    The diagonal is a gain, which scales its whole row. Any other block is what is left after that,
    as a share of the input's response to itself. The validation tests the stand-in's matrices
    before this correction, and the other figures show them after it.
    """
    if not results.reference:
        return None
    change, ell = results.reference.correction.change, results.bins.centers
    figure = new_figure(12, 9)
    axes = figure.subplots(6, 6, sharex=True)
    for (row, column), axis in np.ndenumerate(axes):
        axis.axhline(0, color="k", lw=0.5)
        values, errors = (100 * part[column, row] for part in (change.mean, change.error))
        axis.errorbar(ell, values, errors, fmt="o", ms=2.5, lw=1, color=f"C{3 * (row == column)}")
        axis.tick_params(labelsize=7)
        axis.yaxis.get_offset_text().set_size(7)
        axis.locator_params(nbins=3)
        axis.set(
            title=f"{SPECTRA[column]} in" * (row == 0),
            ylabel=f"{SPECTRA[row]} out (%)" * (column == 0),
            xlabel="ℓ" * (row == 5),
        )
    return figure


def trust(results: Results) -> Figure | None:
    """Above, each draw's real bandpowers over their prediction from the other draws.

    Below, the error that the correction is expected to leave for skies of another shape. That is
    a rough estimate, and is not in the stated errors. Beyond the grey band it gets a warning. With
    draws of several skies it is in the stated errors, and is not shown.
    """
    if not (found := results.reference):
        return None
    figure, ell = new_figure(12, 6 if found.shape_errors else 3.5), results.bins.centers
    axes = figure.subplots(1 + bool(found.shape_errors), 3, sharex=True, squeeze=False)
    for s, top in enumerate(axes[0]):
        top.plot(ell, 100 * found.left_out[:, s].T, ".-", color="C0", lw=0.4, ms=3, alpha=0.6)
        top.axhline(0, color="k", lw=0.6)
        top.set(title=SPECTRA[s], ylabel="real − predicted (%)" * (s == 0))
        top.set_xlabel("ℓ" * (not found.shape_errors))
    for s, bottom in enumerate(axes[1:].flat):
        bottom.axhspan(-100 * NOTABLE, 100 * NOTABLE, color="0.9")
        for name, (error, noise) in found.shape_errors.items():
            bottom.errorbar(
                ell, 100 * error[s], 100 * noise[s], fmt="o-", ms=4, lw=1, label=literal(name)
            )
        bottom.set(xlabel="ℓ", ylabel="expected error (%)" * (s == 0))
        if s == 0:
            bottom.legend()
    return figure
