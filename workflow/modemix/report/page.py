"""The report: one HTML file that opens offline, and its figures as files."""

import base64
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

import jinja2
from matplotlib import rc_context
from matplotlib.figure import Figure
from PIL import Image

from modemix.bandpowers.nulls import null_verdict
from modemix.bandpowers.result import Bandpowers
from modemix.drawing.typeset import as_html, typeset_figure
from modemix.files.atomic import atomic_path, write_text
from modemix.likelihood.fit import Fit, can_fit_dust, fit_each_way
from modemix.report import (
    data_figures,
    matrix_figures,
    precision_figures,
    reference_figures,
    sky_figures,
    spectrum_figures,
    tables,
)
from modemix.report.results import Results
from modemix.report.sky_figures import Pictures
from modemix.report.summary import describe_outcome, matrix_summary
from modemix.report.tables import Table
from modemix.report.verdict import FALSE_ALARMS, recommendation, verdicts
from modemix.version import __version__

FORMAT_VERSION = 1
# A figure's docstring is its caption. These are drawn for each pair of bands,
FOR_EACH_PAIR = {
    "Validation": spectrum_figures.ratios,
    "Precision": precision_figures.precision,
    "The reference's correction": reference_figures.correction,
    "How far it holds": reference_figures.trust,
    "The 6 × 6 blocks": matrix_figures.overview,
    "Transfer function": matrix_figures.function,
    "E→B leakage": spectrum_figures.e_to_b,
}
# and these, which show how the method works, for the last.
OF_THE_METHOD = {
    "Where the maps went": precision_figures.spending,
    "Impulse responses": matrix_figures.responses,
    "Interpolation": matrix_figures.nodes,
    "Cross-spectrum inputs": matrix_figures.cross_inputs,
    "Input spectra": spectrum_figures.inputs,
    "Binning error": spectrum_figures.binning,
    "Solves": spectrum_figures.solves,
}
_TABLES = {
    spectrum_figures.ratios: tables.ratios,
    spectrum_figures.solves: tables.solves,
    precision_figures.precision: tables.precision,
}
#: The page's images together, as text. Any beyond that stay in their files alone.
IMAGE_BYTES = 8_500_000


@dataclass
class Section:
    title: str
    name: str  #: of its anchor and its figure's file
    caption: str = ""
    image: str = ""
    width: int = 0
    tables: list[Table] = field(default_factory=list)


@dataclass
class Chapter:
    title: str
    name: str
    sections: list[Section]


class _Drawer:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def __call__(
        self, title: str, draw: Callable[..., Figure | None], *what: Any, suffix: str = ""
    ) -> list[Section]:
        """The section of a figure, or none if the run lacks what it shows."""
        # A title at a set height spares a search for room. Short ticks keep to the margins.
        with rc_context({"axes.titley": 1.0, "axes.formatter.limits": (-2, 4)}):
            if not (figure := draw(*what)):
                return []
        typeset_figure(figure)
        name, raw, png = draw.__name__ + suffix, BytesIO(), BytesIO()
        figure.savefig(raw, format="raw", dpi=100)
        size = figure.canvas.get_width_height(physical=True)
        image = Image.frombytes("RGBA", size, raw.getvalue()).convert("RGB")
        # A palette makes the file about a third as large.
        image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(png, "png")
        with atomic_path(self._folder / f"{name}.png") as scratch:
            scratch.write_bytes(png.getvalue())
        text = base64.b64encode(png.getvalue()).decode()
        return [Section(title, re.sub(r"\s", "-", name), draw.__doc__ or "", text, size[0])]


def _data_sections(draw: _Drawer, found: Bandpowers, fits: dict[str, Fit]) -> Iterator[Section]:
    def with_tables(sections: list[Section], *makers: Callable[[], Table]) -> list[Section]:
        for section in sections:
            section.tables = [make() for make in makers]
        return sections

    yield from with_tables(
        draw("Bandpowers", data_figures.bandpowers, found),
        lambda: tables.goodness(found),
        lambda: tables.sacc_leakage(found),
    )
    yield from draw("Correlations", data_figures.correlation, found)
    yield from with_tables(
        draw("Null tests", data_figures.nulls, found), lambda: tables.nulls(found)
    )
    if fits:
        figure = draw("Fit of r", data_figures.fit, found, fits["full"])
        yield from with_tables(figure, lambda: tables.fits(fits))


def _matrix_sections(
    draw: _Drawer, figures: dict[str, Any], results: Results, suffix: str = ""
) -> list[Section]:
    sections = []
    for title, figure in figures.items():
        for section in draw(title, figure, results, suffix=suffix):
            section.tables = [_TABLES[figure](results)] if figure in _TABLES else []
            sections.append(section)
    return sections


def _fit_within_budget(chapters: Iterable[Chapter]) -> None:
    """The first figure of every chapter has the first claim on the page, and so on."""
    ranked = [(rank, one) for chapter in chapters for rank, one in enumerate(chapter.sections)]
    room = IMAGE_BYTES
    for _, section in sorted(ranked, key=lambda entry: entry[0]):
        if (room := room - len(section.image)) < 0 and section.image:
            section.image = ""
            section.caption += f" To keep this page small, see figures/{section.name}.png."


def write_report(
    path: Path, figures: Path, pairs: Iterable[Results], pictures: Pictures, count: int
) -> None:
    """`pairs` gives the results of `count` pairs of bands, so that one at a time is in memory."""
    draw, of_pairs = _Drawer(figures), []
    for index, results in enumerate(pairs, start=1):
        suffix = f"-{results.pair}" * (index < count)
        sections = _matrix_sections(draw, FOR_EACH_PAIR, results, suffix)
        summaries = [matrix_summary(matrix) for matrix in results.matrices.values()]
        keys = dict.fromkeys(key for one in summaries for key in one)
        table = [
            [key.capitalize().replace("_", " "), *(one.get(key, "") for one in summaries)]
            for key in keys
        ]
        sections.append(Section("The matrices", f"matrices{suffix}", tables=[table]))
        of_pairs.append(Chapter(f"Matrices of {results.pair}", f"pair-{results.pair}", sections))
    sky = draw("Mask and hits", sky_figures.mask_and_hits, pictures)
    sky += draw("One sky, re-observed", sky_figures.reobserved, pictures)
    chapters, found = [Chapter("The sky", "sky", sky)], results.bandpowers
    has_bb = found and "BB" in found.spectra
    fits = fit_each_way(found, dust=can_fit_dust(found)) if found and has_bb else {}
    if found:
        chapters.append(Chapter("The data", "data", [*_data_sections(draw, found, fits)]))
    method = _matrix_sections(draw, OF_THE_METHOD, results)
    chapters += [*of_pairs, Chapter(f"The method, on {results.pair}", "method", method)]
    _fit_within_budget(chapters)

    judged = verdicts(results.validation) if results.validation else []
    context: dict[str, Any] = {
        "results": results,
        "version": __version__,
        "format_version": FORMAT_VERSION,
        "false_alarms": f"{FALSE_ALARMS:.0%}",
        "verdicts": judged,
        "recommendation": recommendation(judged),
        "precision": describe_outcome(results.precision),
        "fits": fits,
        "nulls": null_verdict(found.nulls, [*found.pairs], found.spectra)
        if found and found.nulls
        else None,
        "chapters": chapters,
    }
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters["typeset"] = as_html
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    write_text(path, environment.from_string(template).render(context))
