"""Each way of interpolating, on columns of a filter that were really simulated."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from running import ROOT

import modemix
from modemix.config import parse_config
from modemix.estimate.deconvolve import Deconvolved
from modemix.estimate.polspice import PolSpice
from modemix.estimate.spice import _MaskedSpice
from modemix.experiment.experiment import Experiment
from modemix.sky.beams import gaussian_beam
from modemix.sky.multipoles import Multipoles
from modemix.transfer.columns.average import Estimate
from modemix.transfer.columns.column import ELL, column

stored = SimpleNamespace(**runpy.run_path(str(ROOT / "tests/transfer/columns/make.py")))
PAIR = "150x150"


def interp(experiment, columns):
    simulated = [column(ELL, Multipoles(ell, ell + 1), 1, None) for ell in experiment.config.nodes]
    found = Estimate(columns, np.zeros((0, *columns.shape), dtype=np.float32))
    return experiment.build_matrix(PAIR, "interp", simulated, found)


def assert_within_target(found, expected):
    """0.3% above bin 1. A cross-spectrum can be zero, and is held to that share of √(XX YY)."""
    scale = np.sqrt(expected[[0, 1, 2, 0, 1, 0]] * expected[[0, 1, 2, 1, 2, 2]])
    assert np.abs((found - expected) / scale)[:, 1:].max() < 0.003


@pytest.mark.parametrize("program", [False, True], ids=["polspice", "as the spice program"])
def test_a_flights_bandpowers_are_those_of_all_its_columns(program):
    experiment, saved = (
        Experiment(parse_config(stored.EXACT), None),
        np.load(stored.HERE / "exact.npz"),
    )
    assert experiment.config.nodes == saved["nodes"].tolist()
    columns, estimator, bins = saved["columns"], experiment.estimator, experiment.config.binning
    if program:
        # The program's columns are decoupled already, and hold the beam that it corrects for.
        window, columns = gaussian_beam(29, 191)[0], estimator.from_pseudo(columns)
        experiment.estimator = _MaskedSpice(
            SimpleNamespace(lmax=191), PolSpice(), window, experiment.weights, 191
        )
        estimator.operator = Deconvolved(PolSpice(), window).operator(estimator.weight_spectra)
    matrix = interp(experiment, columns)
    for cl, observed in zip(stored.theories(192), saved["observed"], strict=True):
        assert_within_target(
            bins.average(matrix.apply(cl)), bins.average(estimator.from_pseudo(observed))
        )


@pytest.mark.thorough
def test_a_ring_filters_bandpowers_are_the_full_matrixs():
    function = f"{ROOT}/examples/observers/ring_filter.py:reobserve"
    settings = {
        "nside": 32,
        "bins": {"start": 8, "width": 12, "count": 4},
        "buffer": 24,
        "matrices": ["interp", "full"],
        "interp": {"exact_below": 20},
        "sampling": "stratified",
        "realizations": 160,
        "receivers": [{"name": "a", "fwhm": 29}],
        "observer": {"kind": "python", "function": function},
    }
    matrices, bins = modemix.measure(settings, progress=False)[PAIR], parse_config(settings).binning
    assert not matrices["full"].uncertainty.sigma.any(), "every column is exact"
    for cl in stored.theories(80):
        assert_within_target(*(bins.average(one.apply(cl)) for one in matrices.values()))


@pytest.mark.parametrize(
    ("method", "stated"),
    [("fourier", [[11, 1.0], [1.0, 4.2]]), ("model", [[10, 2.1], [1.1, 5.6]])],
)
def test_the_papers_methods_are_as_good_as_the_manual_says(method, stated):
    """Per cent, for ΛCDM and dust, in bin 1 and above it, of each spectrum from itself.

    Here `shift`, which the tests above hold to exact columns, stands in for the full matrix.
    """
    columns, bandpowers = np.load(stored.HERE / "noisy.npz")["columns"], []
    for name in (method, "shift"):
        config = parse_config(stored.NOISY | {"interp": {"method": name}})
        values = interp(Experiment(config, None), columns).values
        own = np.einsum("slsm,ksm->ksl", values, stored.theories(384))[:, :3]
        bandpowers.append(config.binning.average(own))
    percent = 100 * np.abs(np.divide(*bandpowers) - 1).max(axis=1)
    found = np.column_stack([percent[:, 0], percent[:, 1:].max(axis=1)])
    assert (found.round(1) <= stated).all(), found
