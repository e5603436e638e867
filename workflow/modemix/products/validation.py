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
                for s, b in np.ndindex(columns.shape[1:]):
                    numbers = (f"{value:.6g}" for value in columns[:, s, b])
                    yield [test, pair, kind, SPECTRA[s], results["ell"][b], *numbers]


def write_validation(path: Path, results: dict[str, Any]) -> None:
    """Write `path`, and ratios.tsv beside it."""
    table = io.StringIO()
    table.write(f"# modemix validation, format {FORMAT_VERSION}\n")
    csv.writer(table, delimiter="\t", lineterminator="\n").writerows(_rows(results))
    write_text(path.with_name("ratios.tsv"), table.getvalue())
    write_text(
        path, json.dumps({"format_version": FORMAT_VERSION} | results, default=np.ndarray.tolist)
    )


def read_validation(path: Path) -> dict[str, Any]:
    results = dict(json.loads(path.read_text(encoding="utf-8")))
    if results["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path}: a newer modemix wrote it. Upgrade modemix.")
    return results
