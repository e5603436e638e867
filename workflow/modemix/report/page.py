"""The report: one HTML file that opens offline, and its figures as files."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from modemix import __version__
from modemix.files.atomic import atomic_path, write_text
from modemix.report import matrix_figures, spectrum_figures
from modemix.report.results import Results
from modemix.report.summary import NAMES, describe_matrix
from modemix.report.verdict import FALSE_ALARMS, recommendation, verdicts
from modemix.spectra import SPECTRA
from modemix.transfer.validation import compare

FORMAT_VERSION = 1
# A figure's docstring is its caption.
FIGURES = {
    "Validation": spectrum_figures.ratios,
    "The 6 × 6 blocks": matrix_figures.overview,
    "Impulse responses": matrix_figures.responses,
    "Interpolation": matrix_figures.nodes,
    "Transfer function": matrix_figures.function,
    "Cross-spectrum inputs": matrix_figures.cross_inputs,
    "E→B leakage": spectrum_figures.e_to_b,
    "Input spectra": spectrum_figures.inputs,
    "Binning error": spectrum_figures.binning,
    "Solves": spectrum_figures.solves,
    "Bandpowers": spectrum_figures.bandpowers,
}


def _draw(folder: Path, results: Results) -> list[dict[str, str]]:
    sections = []
    for title, draw in FIGURES.items():
        if figure := draw(results):
            path = folder / f"{draw.__name__}.png"
            with atomic_path(path) as scratch:
                figure.savefig(scratch, dpi=100)
            image = base64.b64encode(path.read_bytes()).decode()
            sections.append(
                {
                    "title": title,
                    "name": draw.__name__,
                    "caption": draw.__doc__ or "",
                    "image": image,
                }
            )
    return sections


def _ratio_rows(results: Results) -> list[list[str]]:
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


def _solve_rows(results: Results) -> list[list[str]]:
    return [["Sky", "Result"]] + [
        [name, found if isinstance(found, str) else found.describe()]
        for name, methods in results.solves.items()
        for found in methods.values()
    ]


def _sacc_rows(results: Results) -> list[list[str]]:
    rows = [["SACC's windows leave out, in error bars", *SPECTRA]]
    if found := results.bandpowers:
        sigmas = np.abs(found.info["left_out_of_sacc"]) / np.where(
            found.error > 0, found.error, np.inf
        )
        for pair, values in zip(found.pairs, sigmas.max(axis=2), strict=True):
            rows.append([f"{pair}, at most", *(f"{value:.2f}" for value in values)])
    return rows


def write_report(path: Path, figures: Path, results: Results) -> None:
    found = verdicts(results.validation) if results.validation else []
    context: dict[str, Any] = {
        "results": results,
        "version": __version__,
        "format_version": FORMAT_VERSION,
        "false_alarms": f"{FALSE_ALARMS:.0%}",
        "verdicts": found,
        "recommendation": recommendation(found),
        "sections": _draw(figures, results),
        "tables": {
            "ratios": _ratio_rows(results),
            "solves": _solve_rows(results),
            "bandpowers": _sacc_rows(results),
        },
        "descriptions": [describe_matrix(matrix) for matrix in results.matrices.values()],
    }
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    write_text(path, jinja2.Template(template, autoescape=True).render(context))
