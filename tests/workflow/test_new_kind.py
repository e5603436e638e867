"""A new kind of observer is one file, and one line in the table of kinds."""

import pytest
from running import BINNED, ROOT, SMALL, Folder, assert_same_matrix, build, matrix_of, planned

NEW_FILE = """
from typing import Literal

from modemix.observe.kind import ObserverKind


class GainKind(ObserverKind):
    kind: Literal["gain"]
    factor: float = 1

    def observer(self, setup):
        return Gain(self.factor)


class Gain:
    def __init__(self, factor):
        self.factor = factor

    def observe(self, skies, pixels):
        return self.factor * skies.render(pixels, slice(None))
"""


@pytest.mark.thorough
def test_a_new_kind_runs_in_the_workflow(tmp_path, monkeypatch):
    # Only the two packages' first files are copied, so the compiled code need not be made again.
    real, copy = ROOT / "workflow/modemix", tmp_path / "workflow/modemix"
    (copy / "observe").mkdir(parents=True)
    (copy / "observe/gain.py").write_text(NEW_FILE)
    last = '"matrix": "matrix:MatrixKind",'
    for package in ".", "observe":
        text = (real / package / "__init__.py").read_text()
        text = text.replace(last, f'{last}\n"gain": "gain:GainKind",')
        (copy / package / "__init__.py").write_text(
            f"__path__.append({str(real / package)!r})\n{text}"
        )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "workflow"))

    folder = Folder(
        tmp_path / "run", SMALL | {"observer": {"kind": "gain", "factor": 0.5}}, cold=True
    )
    assert planned(folder.snakemake(BINNED))["check"] == 1
    expected = matrix_of(build(tmp_path, SMALL | {"observer": "identity"}))
    expected.values[:] /= 4
    assert_same_matrix(folder.matrix(), expected)
    assert "check 1 0 0 0" in " ".join(folder.call("modemix", "status").split())

    folder.configure(SMALL | {"observer": {"kind": "gain", "factor": 0.7}})
    printed = folder.snakemake(BINNED, "-n")
    assert planned(printed)["reobserve"] == 1, "its settings are in the fingerprint"
    assert "core-hours" in printed
