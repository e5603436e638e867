"""Validation results: JSON for programs, and a table of ratios for people."""

import csv
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.files.atomic import write_text
from modemix.spectra import SPECTRA
from modemix.transfer.validation import compare

FORMAT_VERSION = 1


def _as_text(name: str) -> str:
    """A name that a spreadsheet would take for a formula gets an apostrophe before it."""
    is_formula = name.startswith(("\t", "\r")) or name.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{name}" if is_formula else name


def _line(cells: list[Any]) -> str:
    line = io.StringIO()
    # Before Python 3.13, csv quotes only the line breaks that are in its terminator.
    csv.writer(line, delimiter="\t", lineterminator="\r\n").writerow(cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


def _rows(results: dict[str, Any]) -> Iterator[list[Any]]:
    where = ["test", "bands", "matrix", "spectrum", "ell"]
    yield [*where, "simulated", "error", "predicted", "ratio", "ratio_error", "pull"]
    for test, pairs in results["tests"].items():
        for pair, found in pairs.items():
            simulated = found["simulated"]
            for kind, predicted in found["predicted"].items():
                columns = np.array(
                    [
                        simulated["value"],
                        simulated["error"],
                        predicted["value"],
                        *compare(simulated, predicted),
                    ]
                )
                names = [_as_text(str(name)) for name in (test, pair, kind)]
                for s, b in np.ndindex(columns.shape[1:]):
                    numbers = (f"{value:.6g}" for value in columns[:, s, b])
                    yield [*names, SPECTRA[s], results["ell"][b], *numbers]


def write_validation(path: Path, results: dict[str, Any]) -> None:
    """Write `path`, and ratios.tsv beside it."""
    title = f"# modemix validation, format {FORMAT_VERSION}\n"
    write_text(path.with_name("ratios.tsv"), title + "".join(map(_line, _rows(results))))
    write_text(
        path, json.dumps({"format_version": FORMAT_VERSION} | results, default=np.ndarray.tolist)
    )


def read_validation(path: Path) -> dict[str, Any]:
    results = dict(json.loads(path.read_text(encoding="utf-8")))
    if results["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path}: a newer modemix wrote it. Upgrade modemix.")
    return results
