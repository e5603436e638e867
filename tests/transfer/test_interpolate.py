"""Each scheme on columns that are known at every multipole: those of the default patch's mask."""

import functools

import numpy as np
import pytest

from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.sky.theory import dust, lcdm
from modemix.transfer.interpolation import fourier
from modemix.transfer.interpolation.interpolator import Interpolator


@functools.cache
def known(buffer):
    bins = {"start": 8, "width": 25, "count": 6}
    settings = {
        "nside": 64,
        "bins": bins,
        "buffer": buffer,
        "receivers": [{"name": "a", "fwhm": 60}],
    }
    experiment = Experiment(parse_config(settings), None)
    length = experiment.config.input_length
    beam = experiment.beam_power(("150", "150"), length - 1)
    inputs = np.einsum("sl,lm,st->lstm", beam, np.eye(length, 192), np.eye(6))
    return experiment, beam, experiment.mask_kernel.apply(inputs)


def interpolator(method, buffer):
    experiment, beam, _ = known(buffer)
    return Interpolator(method, experiment.estimator.from_pseudo, beam, 50 / 360)


@pytest.mark.parametrize("buffer", [20, 34])
def test_the_default_gives_the_bandpowers_of_the_full_matrix(buffer):
    experiment, _, columns = known(buffer)
    nodes, every = np.array(experiment.config.nodes), np.arange(2, len(columns))
    matrices = [interpolator("shift", buffer).matrix(n, columns[n]) for n in (nodes, every)]
    for cl in (lcdm(), dust(200)):
        own = [np.einsum("slsm,sm->sl", j, cl[:, : len(columns)])[:3] for j in matrices]
        np.testing.assert_allclose(*map(experiment.config.binning.average, own), rtol=0.01)


def test_columns_next_to_lmax_are_as_good_as_the_others():
    experiment, _, columns = known(34)
    nodes, targets = np.array(experiment.config.nodes), np.arange(171, 191)
    found = interpolator("shift", 34).at(nodes, columns[nodes], targets)[:, 1, 1]
    expected = experiment.estimator.from_pseudo(columns[targets])[:, 1, 1]
    assert (
        np.linalg.norm(found - expected, axis=1) < 0.02 * np.linalg.norm(expected, axis=1)
    ).all()


@pytest.mark.parametrize("scheme", [fourier.fourier, fourier.model])
def test_the_papers_schemes_move_a_band_limited_response(scheme):
    def column(ell):
        return (1 - ell / 500) * np.exp(-0.5 * ((np.arange(384) - ell) / 8) ** 2)

    nodes, targets = np.arange(70, 330, 25), np.array([71, 100, 199, 310])
    found = scheme(nodes, np.array([column(ell) for ell in nodes]), targets, 0.1)
    np.testing.assert_allclose(found, [column(ell) for ell in targets], atol=1e-5)


def test_advice_points_at_a_feature_that_the_nodes_do_not_resolve():
    experiment, _, columns = known(20)
    nodes = np.array(experiment.config.nodes)
    notch = 1 - 0.5 * np.exp(-(((nodes - 108) / 15) ** 2))
    smooth, notched = columns[nodes], columns[nodes] * notch[:, None, None, None]
    assert 107 not in interpolator("shift", 20).accuracy(nodes, smooth)["add_nodes"]
    assert 107 in interpolator("shift", 20).accuracy(nodes, notched)["add_nodes"]
