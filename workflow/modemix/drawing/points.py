"""Bandpowers with their errors, above their residuals from a model."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from modemix.drawing.figure import new_figure
from modemix.drawing.typeset import literal, typeset_figure
from modemix.spectra import Array, dl_factor

_DL = "D_ℓ (μK²)"
_MOST_COLUMNS = 3


def side_by_side(centers: Array, index: int, count: int) -> Array:
    """Points of several series, side by side."""
    step = np.diff(centers).min() if len(centers) > 1 else 1
    return centers + (index - (count - 1) / 2) * 0.6 * step / count


class Points(NamedTuple):
    """Bandpowers of C_ℓ in μK², each (pairs, 6, bins)."""

    pairs: list[str]
    ell: Array
    cl: Array
    error: Array


def with_residuals(
    found: Points, panels: list[tuple[str, list[tuple[int, int]]]], model: Array, name: str
) -> Figure:
    """Each panel has a title and some (pair, spectrum), above their residuals from `model`."""
    columns = min(len(panels), _MOST_COLUMNS)
    rows, ell = -(-len(panels) // columns), found.ell
    figure, scale = new_figure(max(4 * columns, 6), 4.1 * rows), dl_factor(ell)
    shown = sorted({pair for _, series in panels for pair, _ in series})
    grid = figure.add_gridspec(rows, columns, hspace=0.25)
    for place, (title, series) in enumerate(panels):
        own, column = (
            grid[place].subgridspec(2, 1, height_ratios=[2.4, 1], hspace=0.06),
            place % columns,
        )
        top = figure.add_subplot(own[0])
        bottom = figure.add_subplot(own[1], sharex=top)
        bottom.axhspan(-1, 1, color="0.9")
        reach = 3.5
        for index, at in enumerate(series):
            x, color, error = (
                side_by_side(ell, index, len(series)),
                f"C{shown.index(at[0])}",
                found.error[at],
            )
            label = literal(found.pairs[at[0]])
            top.errorbar(
                x,
                scale * found.cl[at],
                scale * error,
                fmt="o",
                ms=3,
                lw=1,
                color=color,
                label=label,
            )
            top.plot(
                ell,
                scale * model[at],
                color=color,
                lw=0.8,
                alpha=0.6,
                label=name * (index == len(series) - 1),
            )
            pulls = (found.cl[at] - model[at]) / error
            bottom.plot(x, pulls, "o", ms=3, color=color)
            reach = max(reach, 1.15 * np.nan_to_num(np.abs(pulls)).max())
        top.set(title=literal(title), ylabel=_DL * (column == 0))
        top.tick_params(labelbottom=False)
        bottom.set(xlabel="ℓ", ylabel="residual / σ" * (column == 0), ylim=(-reach, reach))
    figure.axes[0].legend(fontsize="small", ncols=1 + len(panels[0][1]) // 6)
    typeset_figure(figure)
    return figure
