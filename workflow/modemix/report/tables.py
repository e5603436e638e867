"""The report's tables, as rows of text. The first row is the heading."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from modemix.bandpowers.layout import Layout
from modemix.bandpowers.nulls import chance, chi_squared_probability
from modemix.bandpowers.result import Bandpowers
from modemix.likelihood.fit import MATRICES, Fit
from modemix.report.results import Results
from modemix.spectra import SPECTRA
from modemix.transfer.matrix import NAMES
from modemix.transfer.validation import compare

Table: TypeAlias = list[list[str]]


def ratios(results: Results) -> Table:
    rows = [["Sky", "Spectrum", "Matrix", *(f"{ell:g}" for ell in results.bins.centers)]]
    for name, test in results.tests.items():
        for s, spectrum in enumerate(SPECTRA[:3]):
            for kind in (kind for kind in NAMES if kind in test["predicted"]):
                ratio, error, _ = compare(test["simulated"], test["predicted"][kind])
                cells = (
                    f"{value:.3f} ±{sigma:.3f}"
                    for value, sigma in zip(ratio[s], error[s], strict=True)
                )
                rows.append([name, spectrum, NAMES[kind], *cells])
    return rows


def solves(results: Results) -> Table:
    return [["Sky", "Result"]] + [
        [name, found if isinstance(found, str) else found.describe()]
        for name, methods in results.solves.items()
        for found in methods.values()
    ]


def goodness(found: Bandpowers) -> Table:
    """χ² against the fiducial, for each spectrum over all pairs of bands, and for all."""
    residual = (found.cl - found.predict(found.fiducial)).reshape(-1, len(found.bins))
    layout, total = Layout(len(found.bands)), found._in_blocks()
    varies = np.flatnonzero((found.total_error.reshape(residual.shape) > 0).all(axis=1))
    rows = [["Against the fiducial"], ["χ²"], ["Bandpowers"], ["Probability"]]
    for title, names in {**{name: [name] for name in found.spectra}, "All": found.spectra}.items():
        own = residual[used := np.intersect1d(layout.slots_of(names), varies)]
        chi2 = float(np.vdot(own, total.some(used).solve(own))) if own.size else 0
        cells = title, f"{chi2:.1f}", str(own.size), chance(chi_squared_probability(chi2, own.size))
        for row, cell in zip(rows, cells, strict=True):
            row.append(cell)
    return rows


def sacc_leakage(found: Bandpowers) -> Table:
    sigmas = np.abs(found.info["left_out_of_sacc"]) / np.where(
        found.total_error > 0, found.total_error, np.inf
    )
    return [["Leakage taken off for SACC and BBPower, in σ", *SPECTRA]] + [
        [f"{pair}, at most", *(f"{value:.2f}" for value in sigmas[index].max(axis=1))]
        for pair, index in found._shown.items()
    ]


def nulls(found: Bandpowers) -> Table:
    rows = [
        ["Test", "Bands", "χ² / bandpowers", "Probability", *(f"for {s}" for s in found.spectra)]
    ]
    for name, null in found.nulls.items():
        for pair, index in null._shown(found.pairs).items():
            chi2, freedom, probability = null.chi_squared(index)
            each = (chance(null.chi_squared(index, [s])[2]) for s in found.spectra)
            rows.append([name, pair, f"{chi2:.1f} / {freedom}", chance(probability), *each])
    return rows


def fits(found: Mapping[str, Fit]) -> Table:
    best = found["full"]
    more = ["Synchrotron (μK²)"] * bool(best.synchrotron_error)
    return [
        [
            "Predicted with",
            "r",
            "Shift",
            "Dust (μK²)",
            *more,
            "χ² / degrees of freedom",
            "Probability",
        ]
    ] + [
        [
            MATRICES[way],
            f"{one.r:.4f} ± {one.r_error:.4f}",
            f"{(one.r - best.r) / best.r_error:+.2f}σ" * (one is not best),
            f"{one.dust:.3g} ± {one.dust_error:.2g}" if one.dust_error else "not fitted",
            *[f"{one.synchrotron:.3g} ± {one.synchrotron_error:.2g}"] * len(more),
            f"{one.chi2:.1f} / {one.degrees_of_freedom}",
            chance(one.probability),
        ]
        for way, one in found.items()
    ]


def precision(results: Results) -> Table:
    assert results.precision
    rows = [["σ", "", "rms", *(f"ℓ = {ell:g}" for ell in results.bins.centers)]]
    for sky, spectra in results.precision["error"].items():
        for name, errors in spectra.items():
            rms = np.sqrt(np.mean(np.square(errors)))
            rows.append([sky, name, *(f"{error:.3f}" for error in (rms, *errors))])
    return rows
