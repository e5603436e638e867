"""The example notebook runs, and shows what its text says."""

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from running import ROOT

NOTEBOOK = ROOT / "examples/measure.ipynb"
# The skies are healpy's, and so independent of those that measured the matrices.
CLAIMS = """
bins = bandpowers.bins
means = [bins.average(one)[:3] for one in (simulated.mean(axis=0), predicted)]
np.testing.assert_allclose(*means, rtol=0.08)
corrected, truth = np.mean([analyzed(sky).cl[0] for sky in skies], axis=0), bins.average(theory)
np.testing.assert_allclose(corrected[:2], truth[:2], rtol=0.08)
np.testing.assert_allclose(corrected[2], truth[2], rtol=0.25)
assert abs(r.mean() - 0.03) < 3 * r.std() / 10
assert abs(r.std() / r_error.mean() - 1) < 3 / 200**0.5
assert not J.cautions
"""


def test_the_notebook_stores_no_output():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@pytest.mark.thorough
def test_the_notebook_predicts_and_corrects_independent_maps(tmp_path_factory, monkeypatch):
    # A short name, since the kernel's sockets are files in it.
    folder = tmp_path_factory.mktemp("nb")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(folder))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS))
    kernel = AsyncKernelManager(transport="ipc", ip=str(folder / "kernel"))
    client = NotebookClient(notebook, km=kernel, timeout=300)
    client.execute(cwd=str(folder), cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
