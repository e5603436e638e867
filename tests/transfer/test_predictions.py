"""Matrices of a small flight, against independent skies and against each other."""

import numpy as np
import pytest
from running import SMALL, build, matrix_of

import modemix
from modemix.files.tables.spectra import write_spectra
from modemix.products.validation import read_validation
from modemix.report.verdict import threshold
from modemix.sky.theory import dust, lcdm
from modemix.spectra import pair_products
from modemix.transfer.validation import compare

pytestmark = pytest.mark.xdist_group("predictions")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, cl = (
        tmp_path_factory.mktemp("flight"),
        dust(99) * np.array([[4], [2], [1], [0], [0], [0]]),
    )
    cl[3:] = [[0.5], [0.4], [-0.3]] * pair_products(np.sqrt(cl[:3]))[3:]
    write_spectra(folder / "correlated.txt", np.arange(100), cl)
    correlated = {"skies": 1000, "spectrum": str(folder / "correlated.txt")}
    settings = {
        "bins": [8, 16, 24, 32],
        "matrices": ["binned", "interp", "function", "full"],
        "interp": {"exact_below": 16},
        "sampling": "stratified",
        "realizations": 100,
        "validation": {"lcdm": 1000, "dust": 1000, "correlated": correlated},
    }
    return build(folder, SMALL | settings)


def pulls(run, test, kind):
    found = read_validation(run.validate.output())["tests"][test]["150x150"]
    return compare(found["simulated"], found["predicted"][kind])[2]


@pytest.mark.parametrize("test", ["lcdm", "dust", "correlated"])
def test_the_full_matrix_predicts_all_six_spectra(run, test):
    assert np.abs(pulls(run, test, "full")).max() < threshold(18)


def test_the_correlated_sky_tests_its_cross_spectra(run):
    simulated = read_validation(run.validate.output())["tests"]["correlated"]["150x150"][
        "simulated"
    ]
    assert (np.abs(simulated["value"]) > 5 * np.array(simulated["error"]))[3:].any(axis=1).all()


@pytest.mark.parametrize("kind", ["binned", "function"])
def test_a_matrix_of_the_fiducial_holds_for_it_and_fails_on_dust(run, kind):
    assert np.abs(pulls(run, "lcdm", kind)[:3]).max() < threshold(9)
    assert np.abs(pulls(run, "dust", kind)[:3]).max() > threshold(9)


def test_binning_the_full_matrix_gives_the_simulated_one(run):
    simulated = matrix_of(run)
    reduced = modemix.bin_matrix(matrix_of(run, "full"), simulated.bins)
    for name in modemix.SPECTRA:
        block = {"input": name, "output": name}
        difference = reduced.block(**block) - simulated.block(**block)
        assert (np.abs(difference) < threshold(90) * simulated.error(**block) + 1e-6).all()


@pytest.mark.parametrize("weighting", ["uniform", "dl"])
def test_the_binning_error_is_zero_only_for_the_fiducial(run, weighting):
    full, bins, cl = matrix_of(run, "full"), modemix.Bins((5, 20, 30), weighting), dust(60)
    size = np.abs(bins.average(full.apply(cl)))[:3]
    assert (np.abs(modemix.binning_error(full, bins, cl, fiducial=cl))[:3] < 1e-10 * size).all()
    assert (np.abs(modemix.binning_error(full, bins, cl))[:3] > 0.05 * size).any()


def test_nodes_are_the_full_matrixs_own_columns(run):
    interp, full = matrix_of(run, "interp"), matrix_of(run, "full")
    nodes = list(interp.nodes)
    assert len(nodes) < len(full.nodes) / 2
    np.testing.assert_allclose(interp.values[..., nodes], full.values[..., nodes], atol=1e-12)


@pytest.mark.parametrize("kind", ["binned", "function"])
def test_a_direct_solve_returns_the_fiducial(run, kind):
    matrix = matrix_of(run, kind)
    expected = matrix.bins.average(lcdm()) if matrix.bins else lcdm()[:, : matrix.input_length]
    found = matrix.solve(matrix.apply(lcdm()), "direct")
    np.testing.assert_allclose(found[:3, 2:], expected[:3, 2:], rtol=1e-6)


def test_the_geometric_mean_is_the_papers_formula(run):
    settings = run.config.model_dump() | {"results": str(run.results) + "-guessed"}
    few = {"matrices": ["binned"], "validation": {}, "realizations": 4}
    matrix = matrix_of(build(run.results, settings | few | {"cross_inputs": "geometric_mean"}))
    tt, ee, te = (matrix.block(input=name, output=name) for name in ("TT", "EE", "TE"))
    np.testing.assert_allclose(te, np.sqrt(np.abs(tt * ee)))
    assert not matrix.block(input="TE", output="TB").any()
