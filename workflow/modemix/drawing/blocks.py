"""The 6 × 6 blocks of a matrix as one picture."""

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from modemix.drawing.figure import new_figure
from modemix.drawing.typeset import literal, typeset_figure
from modemix.spectra import SPECTRA, Array


def draw_blocks(values: Array, title: str) -> Figure:
    """Of a matrix (6, rows, 6, columns)."""
    figure, peak = new_figure(9, 8), np.abs(values).max() or 1
    axis, (_, height, _, width) = figure.subplots(), values.shape
    image = axis.imshow(
        values.reshape(6 * height, 6 * width).astype(np.float32),
        cmap="RdBu_r",
        norm=SymLogNorm(peak * 1e-5, vmin=-peak, vmax=peak),
        aspect="auto",
        interpolation="nearest",
        interpolation_stage="data",
        extent=(0, 6, 6, 0),
    )
    axis.hlines(range(1, 6), 0, 6, "k", lw=0.7)
    axis.vlines(range(1, 6), 0, 6, "k", lw=0.7)
    axis.set_xticks(np.arange(6) + 0.5, [f"{name} in" for name in SPECTRA])
    axis.set_yticks(np.arange(6) + 0.5, [f"{name} out" for name in SPECTRA])
    axis.tick_params(length=0)
    figure.colorbar(image, shrink=0.6, fraction=0.08, pad=0.03)
    axis.set_title(literal(title))
    typeset_figure(figure)
    return figure
