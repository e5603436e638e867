"""Figures of the matrices themselves. Each returns None if the run lacks what it shows."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from modemix.report.results import Results
from modemix.report.summary import NAMES
from modemix.spectra import SPECTRA
from modemix.transfer.matrix import TransferMatrix

_MOST_RESPONSES = 12


class _Figure(Figure):
    """Its margins are fixed, in inches. Measuring every label takes longer than the drawing."""

    def add_gridspec(self, nrows: int = 1, ncols: int = 1, **options: Any) -> Any:
        (width, height), crowded = self.get_size_inches(), ncols > 3
        left, right, bottom, top = 0.85, 0.2 + 0.25 * (not crowded), 0.55, 0.4 + 0.2 * (nrows > 1)
        across, down = (0.45, 0.2) if crowded else (0.85, 0.55 if nrows > 1 else 0)
        wide = (width - left - right - across * (ncols - 1)) / ncols
        high = (height - bottom - top - down * (nrows - 1)) / nrows
        margins = {"left": left / width, "right": 1 - right / width, "wspace": across / wide}
        margins |= {"bottom": bottom / height, "top": 1 - top / height, "hspace": down / high}
        return super().add_gridspec(nrows, ncols, **margins | options)


def new_figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height))


def overview(results: Results) -> Figure:
    """All 36 blocks, with inputs in columns and outputs in rows.

    The colour scale is logarithmic on both sides of zero.
    """
    matrix = results.fine or next(iter(results.matrices.values()))
    figure, peak = new_figure(9, 8), np.abs(matrix.values).max() or 1
    axis, (_, height, _, width) = figure.subplots(), matrix.values.shape
    image = axis.imshow(
        matrix.values.reshape(6 * height, 6 * width).astype(np.float32),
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
    rows = "the bins" if matrix.bins else "ℓ"
    axis.set_title(
        f"{NAMES[matrix.kind]}, {results.pair}: ℓ′ rises to the right, and {rows} downward"
    )
    return figure


def _windows(matrix: TransferMatrix) -> Figure:
    figure, rows = new_figure(12, 4), np.arange(len(matrix.ell_out))
    rows = rows[:: -(-len(rows) // _MOST_RESPONSES)]
    colors, axes = colormaps["viridis"](np.linspace(0, 0.9, len(rows))), figure.subplots(1, 3)
    for axis, (source, target) in zip(
        axes, (("EE", "EE"), ("BB", "BB"), ("EE", "BB")), strict=True
    ):
        block = matrix.block(input=source, output=target)
        for row, color in zip(rows, colors, strict=True):
            axis.plot(block[row], color=color, lw=1)
            if matrix.coupling:
                alone = matrix.coupling.unfiltered[
                    SPECTRA.index(target), row, SPECTRA.index(source)
                ]
                axis.plot(alone, ":", color=color, lw=1)
        axis.set(title=f"{source}→{target}", xlabel="input ℓ′")
    axes[0].set_ylabel("response of a bandpower")
    if matrix.coupling:
        axes[0].legend(axes[0].lines[:2], ["observed", "no filter"])
    return figure


def responses(results: Results) -> Figure | None:
    """EE→EE responses to unit δ inputs, and their Fourier transforms in magnitude and phase.

    For MASTER, whose outputs are bandpowers, it shows their windows instead.
    """
    if (matrix := results.fine) is None:
        return None
    if matrix.bins:
        return _windows(matrix)
    centers = sorted(
        {min(matrix.nodes, key=lambda node: abs(node - center)) for center in results.bins.centers}
    )
    nodes = centers[:: -(-len(centers) // _MOST_RESPONSES)]
    figure, block = new_figure(11, 4.5), matrix.block(input="EE", output="EE")
    axes = figure.subplot_mosaic([["response", "magnitude"], ["response", "phase"]])
    frequency = np.fft.rfftfreq(len(block))
    for node, color in zip(
        nodes, colormaps["viridis"](np.linspace(0, 0.9, len(nodes))), strict=True
    ):
        transform, delay = np.fft.rfft(block[:, node]), -2 * np.pi * frequency * node
        axes["response"].plot(block[:, node], color=color, lw=1)
        axes["magnitude"].semilogy(frequency, np.abs(transform) + 1e-12, color=color, lw=1)
        axes["phase"].plot(
            frequency,
            np.unwrap(np.angle(transform * np.exp(-1j * delay))) + delay,
            color=color,
            lw=1,
        )
    axes["response"].set(
        xlabel="ℓ", ylabel="response", title=f"Inputs at ℓ′ = {nodes[0]} … {nodes[-1]}"
    )
    axes["magnitude"].set(ylabel="magnitude")
    axes["phase"].set(xlabel="frequency (cycles per multipole)", ylabel="phase (rad)")
    return figure


def nodes(results: Results) -> Figure | None:
    """The simulated EE→EE columns, the interpolated block, and the error of a node left out."""
    if (matrix := results.matrices.get("interp")) is None:
        return None
    figure, block = new_figure(12, 4), matrix.block(input="EE", output="EE")
    left, middle, right = figure.subplots(1, 3)
    simulated, peak = (
        np.where(np.isin(matrix.ell_in, matrix.nodes), block, 0),
        np.abs(block).max() or 1,
    )
    for axis, values, title in (
        (left, simulated, "Simulated nodes"),
        (middle, block, NAMES["interp"]),
    ):
        image = axis.imshow(
            values,
            cmap="RdBu_r",
            vmin=-peak,
            vmax=peak,
            aspect="auto",
            interpolation="nearest" if matrix.bins else None,
        )
        axis.set(title=title, xlabel="input ℓ′", ylabel="output bin" if matrix.bins else "output ℓ")
    figure.colorbar(image, ax=middle)
    found = matrix.info["interpolation"]
    for name, errors in found["leave_one_out"].items():
        right.plot(found["nodes"], 100 * np.array(errors), "o-", ms=4, label=f"{name}→{name}")
    right.set(
        title="Leave-one-out error",
        xlabel="node ℓ′",
        ylabel="% of the column's rms",
        ylim=(0, None),
    )
    right.legend()
    return figure


def function(results: Results) -> Figure | None:
    """The one-dimensional transfer function F_ℓ = f_ℓ b_ℓ².

    Where f_ℓ exceeds 1, it holds power that leaks in from the fiducial's other spectra.
    """
    if (matrix := results.matrices.get("function")) is None or matrix.function is None:
        return None
    figure, ell = new_figure(11, 3.4), np.arange(results.bins.edges[0], results.bins.edges[-1])
    for s, axis in enumerate(figure.subplots(1, 3)):
        axis.plot(ell, matrix.function.total[s, ell], label="F_ℓ")
        axis.plot(ell, matrix.function.filter[s, ell], label="f_ℓ")
        axis.plot(ell, matrix.function.beam[s, ell], "k--", lw=1, label="b_ℓ²")
        axis.set(title=SPECTRA[s], xlabel="ℓ", ylim=(0, None))
    figure.axes[0].legend()
    return figure


def cross_inputs(results: Results) -> Figure | None:
    """The paper's geometric mean over the measured block, as bandpowers of a correlated input.

    It takes absolute values, so it adds up the negative lobes of an ℓ-by-ℓ response.
    """
    ratios = {
        kind: m.info["geometric_over_measured"]
        for kind, m in results.matrices.items()
        if kind != "function"
    }
    if not ratios:
        return None
    figure = new_figure(11, 3.2)
    for axis, name in zip(figure.subplots(1, 3, sharey=True), SPECTRA[3:], strict=True):
        axis.axhline(1, color="k", lw=0.6)
        for kind, found in ratios.items():
            axis.plot(results.bins.centers, found[name], "o-", ms=4, label=NAMES[kind])
        axis.set(title=f"{name}→{name}", xlabel="ℓ")
    figure.axes[0].set_ylabel("geometric mean / measured")
    figure.axes[0].legend()
    return figure
