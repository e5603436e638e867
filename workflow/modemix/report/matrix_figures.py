"""Figures of the matrices themselves. Each returns None if the run lacks what it shows."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from modemix.drawing.figure import new_figure
from modemix.report.results import Results
from modemix.spectra import SPECTRA
from modemix.transfer.matrix import NAMES, TransferMatrix

_MOST_RESPONSES = 12


def overview(results: Results) -> Figure:
    """All 36 blocks, with inputs in columns and outputs in rows.

    The colour scale is logarithmic on both sides of zero.
    """
    return (results.fine or next(iter(results.matrices.values()))).plot()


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
