"""Users' names stay text in a spreadsheet."""

import csv

import numpy as np
import pytest

from modemix.products.validation import read_validation, write_validation


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        *((name, f"'{name}") for name in ("=1+1", "+a", "-a", "@a", "\ta", "\ra", " =1")),
        *((name, name) for name in ("lcdm", "r=0.1", "a\r=1+1", 'a\t"=b"')),
    ],
)
def test_names_are_never_formulas(tmp_path, name, cell):
    side = {"value": np.full((6, 1), -2.5), "error": np.ones((6, 1))}
    tests = {name: {name: {"simulated": side, "predicted": {"binned": side}}}}
    write_validation(tmp_path / "validation.json", {"ell": [10.5], "tests": tests})
    with (tmp_path / "ratios.tsv").open(newline="") as table:
        rows = list(csv.reader(table, delimiter="\t"))[2:]
    assert len(rows) == 6
    assert rows[0][:9] == [cell, cell, "binned", "TT", "10.5", "-2.5", "1", "-2.5", "1"]
    assert list(read_validation(tmp_path / "validation.json")["tests"]) == [name]
