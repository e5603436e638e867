"""Figures of spectra. Each returns None if the run lacks what it shows."""

import numpy as np
from matplotlib.figure import Figure

from modemix.drawing.figure import new_figure
from modemix.drawing.typeset import literal
from modemix.report.results import Results
from modemix.spectra import LMIN, SPECTRA, dl_factor
from modemix.transfer.binning import binning_error
from modemix.transfer.matrix import NAMES
from modemix.transfer.validation import compare

_MARKERS = {"function": "v", "binned": "s", "interp": "o", "full": "D"}
_DL = "ℓ(ℓ+1) C_ℓ / 2π (μK²)"
_RATIO_RANGE = 0.5


def ratios(results: Results) -> Figure | None:
    """Re-observed over predicted bandpowers, with the error on the mean.

    A ratio off the scale is written at the edge.
    """
    if not results.tests:
        return None
    figure, ell = new_figure(0.5 + 5 * len(results.tests), 7), results.bins.centers
    axes = figure.subplots(3, len(results.tests), sharex=True, squeeze=False)
    for column, (name, test) in zip(axes.T, results.tests.items(), strict=True):
        found = {
            kind: compare(test["simulated"], test["predicted"][kind])
            for kind in NAMES
            if kind in test["predicted"]
        }
        for s, axis in enumerate(column):
            reach = np.nan_to_num(
                [np.abs(ratio[s] - 1) + error[s] for ratio, error, _ in found.values()], posinf=1
            )
            limit = np.clip(1.15 * reach.max(), 0.02, _RATIO_RANGE)
            axis.axhline(1, color="k", lw=0.6)
            for index, (kind, (ratio, error, _)) in enumerate(found.items()):
                x, color = (
                    ell + (index - len(found) / 2 + 0.5) * ell[-1] / 90,
                    f"C{list(NAMES).index(kind)}",
                )
                axis.errorbar(
                    x,
                    ratio[s],
                    error[s],
                    fmt=_MARKERS[kind],
                    ms=4,
                    lw=1,
                    color=color,
                    label=NAMES[kind],
                )
                for at, value in zip(x, ratio[s], strict=True):
                    if np.isfinite(value) and abs(value - 1) > limit:
                        edge = 1 + np.sign(value - 1) * limit * (0.9 - 0.16 * index)
                        axis.text(
                            at,
                            edge,
                            f"{'↑' if value > 1 else '↓'}{value:.2f}",
                            color=color,
                            size=8,
                            va="center",
                        )
            axis.set(ylim=(1 - limit, 1 + limit), ylabel=f"{SPECTRA[s]}: simulated / predicted")
        column[0].set_title(literal(f"{name}, {test['skies']} skies, {results.pair}"))
        column[-1].set_xlabel("ℓ")
    axes[0, 0].legend(ncols=4, fontsize="small")
    return figure


def inputs(results: Results) -> Figure:
    """The input spectra."""
    figure = new_figure(11, 3.2)
    for s, axis in enumerate(figure.subplots(1, 3)):
        for name, cl in results.theories.items():
            ell = LMIN + np.flatnonzero(cl[s, LMIN:] > 0)
            axis.plot(ell, dl_factor(ell) * cl[s, ell], label=literal(name))
        axis.set(
            title=SPECTRA[s],
            xlabel="ℓ",
            yscale="log" if any(cl[s].any() for cl in results.theories.values()) else "linear",
        )
    figure.axes[0].set_ylabel(_DL)
    figure.axes[0].legend()
    return figure


def e_to_b(results: Results) -> Figure | None:
    """BB as anafast finds it, which is mostly leakage.

    The lines are its prediction by a matrix whose inputs are cut at several ℓmax.
    """
    name, test = next(iter(results.tests.items()), ("", {}))
    if "e_to_b" not in test:
        return None
    figure, ell, found = new_figure(7, 5), results.bins.centers, test["e_to_b"]
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    value, error = (np.array(found["simulated"][key]) for key in ("value", "error"))
    top.errorbar(
        ell, dl_factor(ell) * value, dl_factor(ell) * error, fmt="ko", ms=4, label="simulated"
    )
    bottom.fill_between(ell, 1 - error / value, 1 + error / value, color="0.85")
    for cut, predicted in found["predicted"].items():
        top.plot(ell, dl_factor(ell) * predicted, label=f"ℓmax = {cut}")
        bottom.plot(ell, predicted / value)
    top.set(ylabel=f"pseudo-BB, {_DL}", title=literal(f"{name}, {results.pair}"))
    bottom.set(xlabel="ℓ", ylabel="predicted / simulated")
    top.legend()
    return figure


def binning(results: Results) -> Figure | None:
    """The binning error δ_b of J_bb′, from the ℓ-by-ℓ matrix. It is zero for the fiducial."""
    if (matrix := results.fine) is None:
        return None
    figure, bins = new_figure(11, 3.2), results.bins
    axes = figure.subplots(1, 3)
    for name, cl in results.theories.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            share = binning_error(matrix, bins, cl) / matrix.bandpowers(matrix.apply(cl), bins)
        for s, axis in enumerate(axes):
            axis.plot(bins.centers, 100 * share[s], "o-", ms=4, label=literal(name))
            axis.set(title=SPECTRA[s], xlabel="ℓ")
    axes[0].set_ylabel("δ_b, % of the bandpower")
    axes[0].legend()
    return figure


def solves(results: Results) -> Figure | None:
    """Solutions of J x = J C for EE. TSVD starts from zero, and BiCGSTAB from C with 5% noise.

    What the matrix cannot measure stays as in that guess.
    """
    if not results.solves:
        return None
    figure = new_figure(0.5 + 5 * len(results.solves), 3.6)
    axes = figure.subplots(1, len(results.solves), squeeze=False)[0]
    for axis, (name, found) in zip(axes, results.solves.items(), strict=True):
        ell = np.arange(LMIN, results.bins.edges[-1])
        true = dl_factor(ell) * results.theories[name][1, ell]
        for method, solution in found.items():
            if not isinstance(solution, str):
                axis.plot(ell, dl_factor(ell) * solution.cl[1, ell], lw=0.8, label=method)
        axis.plot(ell, true, "k--", lw=1, label="true")
        peak = true.max() or 1
        axis.set(title=literal(name), xlabel="ℓ", ylabel=_DL, ylim=(-0.2 * peak, 1.4 * peak))
    axes[0].legend()
    return figure
