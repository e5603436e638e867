"""Figures of a run with `precision` or `max_maps`. Each returns None for any other."""

import numpy as np
from matplotlib.figure import Figure

from modemix.drawing.figure import new_figure
from modemix.report.results import Results
from modemix.spectra import SPECTRA


def precision(results: Results) -> Figure | None:
    """The error of each predicted bandpower, in units of the scatter between single skies.

    Dotted lines are the part that comes from interpolation. These are standard deviations, so they
    lie well below the precision, which the error itself must not pass.
    """
    if not (found := results.precision):
        return None
    figure, ell = new_figure(12, 6), results.bins.centers
    axes = figure.subplots(2, 3, sharex=True, sharey=True)
    for axis, name in zip(axes.flat, SPECTRA, strict=True):
        for index, (sky, errors) in enumerate(found["error"].items()):
            axis.plot(ell, errors[name], "o-", ms=3, color=f"C{index}", label=sky)
            axis.plot(ell, found["interpolation"][sky][name], ":", color=f"C{index}")
        axis.axhline(found["asked"] or found["reached"], color="k", lw=0.8, label="precision")
        axis.set(title=name, xlabel="ℓ" * (axis in axes[1]), ylabel="σ" * (axis in axes[:, 0]))
    axes[0, 0].set_ylim(bottom=0)
    axes[0, 0].legend(ncols=3, fontsize="small", loc="upper right")
    return figure


def spending(results: Results) -> Figure | None:
    """The maps that each receiver made for each column. A bar is a range of aliased multipoles."""
    if not (found := results.precision):
        return None
    figure, (low, high, maps) = new_figure(12, 3.5), np.array(found["columns"]).T
    axis, is_node = figure.subplots(), high == low + 1
    axis.stem(low[is_node], maps[is_node], basefmt=" ")
    axis.hlines(maps[~is_node], low[~is_node], high[~is_node], color="C1", lw=4)
    axis.set(xscale="log", xlabel="true multipole ℓ′", ylabel="maps", ylim=(0, None))
    axis.set_title(f"{found['maps']:,} maps in {found['rounds']} rounds")
    return figure
