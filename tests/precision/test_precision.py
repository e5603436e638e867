"""`precision` and `max_maps`: the errors that they leave, what they spend, and what they refuse."""

import re
import shutil

import healpy as hp
import numpy as np
import precision as benchmark
import pytest
from running import FLIGHT, SMALL, assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError
from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.experiment.precision import judged_tests
from modemix.experiment.splitting import splitting_of
from modemix.sky.multipoles import Multipoles
from modemix.stages.export import export
from modemix.stages.prepare import checked_run, observed_draws, warnings_for
from modemix.stages.summary import where_products_are
from modemix.transfer.interpolation.influence import Influence
from modemix.transfer.precision import Variances

pytestmark = pytest.mark.xdist_group("precision")
PAIR = "150x150"
OPEN = {key: value for key, value in SMALL.items() if key != "realizations"} | {
    "bins": [8, 16, 24, 32],
    "matrices": ["binned", "interp"],
    "jobs": {"columns": 50, "receivers": "all"},
}


class Counting:
    """The rippling filter of the benchmark."""

    def __init__(self):
        self.maps = 0

    def __call__(self, maps, receiver):
        self.maps += len(maps)
        return benchmark.common_mode(maps, receiver)


def measured(settings, observer=None, kind="interp"):
    return modemix.measure(settings, observer, progress=False)[PAIR][kind]


@pytest.mark.parametrize(
    "estimator",
    [{}, pytest.param(benchmark.PURE_B, marks=pytest.mark.thorough)],
    ids=["PolSpice", "pure B"],
)
def test_the_true_error_is_the_stated_one_and_meets_the_precision(estimator):
    settings = {key: one for key, one in OPEN.items() if key != "validation"} | estimator
    true = benchmark.truth(settings, None, skies=150)
    found = benchmark.over_seeds(settings, None, true, seeds=6, goal=0.25)
    # A run fails once in 20 times, so two of six do once in 30.
    assert found["seeds that meet it"] >= 5
    assert found["true over stated"] == pytest.approx(1, abs=0.3)
    assert found["maps: least, median, most"][1] < 0.15 * 3 * 48**2


@pytest.mark.parametrize("estimator", [{}, benchmark.PURE_B], ids=["PolSpice", "pure B"])
def test_the_nodes_influences_add_up_to_the_matrixs_prediction(estimator, tmp_path):
    experiment, nodes = (
        Experiment(parse_config(OPEN | estimator), tmp_path),
        np.array([2, 3, 9, 20, 47]),
    )
    rng, bins = np.random.default_rng(0), experiment.config.binning
    columns, cl = rng.normal(size=(5, 6, 6, 48)), rng.normal(size=(6, 48))
    interpolator = experiment.interpolator(PAIR, "shift")
    expected = np.tensordot(interpolator.matrix(nodes, columns), cl, 2)
    weights = experiment.estimator.bandpower_weights(bins)
    influence = Influence(interpolator, weights, nodes, interpolator.beam[None], cl[None])
    found = sum(influence(index, one[None, None]) for index, one in enumerate(columns))[0, 0, 0]
    expected = expected if interpolator.bins else bins.average(expected)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_the_simpler_matrices_come_from_the_fine_one_with_no_more_maps():
    observer, kinds = Counting(), ["binned", "interp", "function"]
    settings = OPEN | {"precision": 0.3, "matrices": kinds, "check_observer": False}
    found = modemix.measure(settings, observer, progress=False)[PAIR]
    assert observer.maps == found["binned"].info["precision"]["maps"]
    assert_same_matrix(found["binned"], modemix.bin_matrix(found["interp"], found["binned"].bins))
    bins, cl = found["binned"].bins, modemix.lcdm()
    by_function, fine = (bins.average(found[k].apply(cl))[:2] for k in ("function", "interp"))
    np.testing.assert_allclose(by_function, fine, rtol=0.01)


def test_max_maps_counts_every_map_and_says_what_the_precision_would_take(caplog):
    observer = Counting()
    few = measured(OPEN | {"max_maps": 200, "precision": 0.1}, observer)
    assert 150 < observer.maps <= 200
    reached, needed = re.search(r"reach (\S+)σ.* max_maps: (\d+)", " ".join(few.cautions)).groups()
    assert float(reached) == few.info["precision"]["reached"] > 0.1
    assert f"max_maps: {needed}" in caplog.text
    more = measured(OPEN | {"max_maps": int(needed)}, Counting())
    assert more.info["precision"]["reached"] < 0.15


def test_too_few_maps_are_refused_with_the_number_that_will_do():
    with pytest.raises(InputError, match=r"max_maps: 30 are too few") as refusal:
        measured(OPEN | {"max_maps": 30}, Counting())
    least, observer = int(re.search(r"Set max_maps: (\d+)", str(refusal.value))[1]), Counting()
    assert len(measured(OPEN | {"max_maps": least}, observer).nodes) == 4
    assert observer.maps == least


def test_keys_that_the_user_sets_are_kept():
    own = {"realizations": 6, "sampling": "gaussian", "interp": {"nodes": [10, 30]}}
    found = measured(OPEN | own | {"precision": 0.01, "control_variate": False})
    assert found.nodes == (2, 10, 30, 47)
    assert {maps for *_, maps in found.info["precision"]["columns"]} == {18}
    reached = found.info["precision"]["reached"]
    assert f"realizations, interp.nodes. Ask for precision: {reached:g}" in " ".join(found.cautions)
    plain = own | {"interp": own["interp"] | {"band_centers": False, "exact_below": 0}}
    assert_same_matrix(found, measured(OPEN | plain))


@pytest.mark.thorough
def test_noise_makes_a_precision_cheaper():
    bare, noisy = (
        measured(OPEN | {"precision": {"sigma": 0.2, "noise": depth}}).info["precision"]
        for depth in (0, 3000)
    )
    assert noisy["maps"] < bare["maps"]
    assert max(noisy["error"]["fiducial"]["BB"]) < 0.1 * min(bare["error"]["fiducial"]["BB"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"precision": 0}, "precision.sigma: it is 0"),
        ({"precision": True}, "Give a number"),
        ({"precision": 1e-5}, "Give 0.001 or more"),
        ({"precision": {"sigma": 0.1, "depth": 5}}, "precision.depth: unknown key"),
        ({"max_maps": 0}, "max_maps: it is 0"),
        ({"precision": 0.1, "realizations": 2}, "Give 4 or more"),
        ({"precision": 0.1, "interp": {"method": "fourier"}}, "interp.method: the paper's"),
        ({"precision": 0.1, "observer": {"kind": "maps", "template": "{sky}"}}, "Set max_maps too"),
    ],
)
def test_what_cannot_be_judged_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        parse_config(OPEN | change)


@pytest.mark.thorough
def test_a_finer_precision_adds_to_a_coarser_one_whatever_the_batches(tmp_path):
    thinned = OPEN | {"observer": {"flight": FLIGHT | {"flag_pairs": True}, "thin": 2}}
    apart = {"columns": 3, "realizations": 5, "modes": 2}
    coarse = build(tmp_path / "a", thinned | {"precision": 0.6, "jobs": apart})
    finer = thinned | {"precision": 0.3, "results": coarse.config.results}
    assert "DISCARDS" not in " ".join(warnings_for(checked_run(parse_config(finer))))
    before, fine = observed_draws(coarse), build(tmp_path / "a", finer)
    again = [one for one in fine.batches if ("reobserve", (one.name,)) in fine.executed]
    fresh = measured(finer)
    assert (
        again
        and 3 * (len(before) + sum(one.draws for one in again)) == fresh.info["precision"]["maps"]
    )
    assert_same_matrix(matrix_of(fine, "interp"), fresh)
    back = build(tmp_path / "a", finer | {"precision": 0.599})
    assert "reobserve" not in dict(back.executed)
    assert_same_matrix(matrix_of(back, "interp"), measured(thinned | {"precision": 0.599}))


def test_only_t_gets_larger_samples_and_only_if_it_leaks(tmp_path):
    def splitting(**flight):
        observer = {"flight": {"sweeps": None, "detectors": 40, "sample_rate": 4} | flight}
        config = parse_config(OPEN | {"precision": 0.1, "observer": observer})
        return splitting_of(Experiment(config, tmp_path))[0]

    leaky, paired = splitting(), splitting(flag_pairs=True)
    of_t, of_p = (leaky.parts("150", (), modes=modes)[0].thin for modes in ("T", "EB"))
    assert of_p == leaky.thin["150"] >= 7 * of_t
    assert paired.thin and not paired.temperature_thin
    assert not splitting(sweeps=200, detectors=8).thin, "a short flight is used whole"


def test_maps_from_elsewhere_are_asked_for_once_and_then_judged(tmp_path):
    returned = {"kind": "maps", "template": f"{tmp_path}/back/{{receiver}}/{{sky}}.fits"}
    settings = OPEN | {"max_maps": 120, "observer": returned, "results": f"{tmp_path}/results"}
    export(checked_run(parse_config(settings), returned_maps=False).plan)
    shutil.copytree(tmp_path / "results/export", tmp_path / "back")
    assert 100 < len([*tmp_path.glob("back/a/*.fits")]) <= 120
    told = matrix_of(build(tmp_path, settings)).info["precision"]
    assert told["rounds"] == 1 and told["reached"] < 1


#: The gain of each multipole. The pilot's nodes are at 19 and 30.
DENT = 1 - 0.5 * np.exp(-(((np.arange(48) - 25) / 2) ** 2))


def dented(maps, receiver):
    alms = (hp.map2alm(one, iter=1) * (DENT - 1)[hp.Alm.getlm(47)[0]] for one in maps)
    return maps + [hp.alm2map(alm, 16) for alm in alms]


def test_a_dent_between_the_nodes_gets_a_warning_whose_cure_works(tmp_path):
    """As a common mode makes, where the detectors' spacing is one wavelength."""
    settings = OPEN | {"bins": [8, 15, 22, 29, 36], "buffer": 12, "precision": 0.25}
    settings["observer"] = {"kind": "python", "function": f"{__file__}:dented"}
    settings["validation"] = {"lcdm": 32, "other": {"skies": 2, "spectrum": "dust"}}
    told = where_products_are(build(tmp_path, settings))
    assert re.search(r"Warning: precision: .* off by .*σ .* at ℓ = 25.*band_centers: true", told)
    cured = build(tmp_path, settings | {"interp": {"band_centers": True}})
    assert "Warning" not in where_products_are(cured)
    assert judged_tests(cured.experiment) == {"lcdm": "fiducial", "other": "dust"}
    bandpowers = matrix_of(cured).apply(modemix.lcdm())[0]
    scatter = matrix_of(cured).info["precision"]["scatter"]["fiducial"]["TT"]
    # The patch holds between one mode and a hundred in a bin.
    assert (0.14 * bandpowers < scatter).all() and (scatter < 1.5 * bandpowers).all()


def test_a_node_in_step_with_a_ripple_does_not_clear_its_gaps():
    """Leaving out 54 or 69 happens to change little, and leaving out 43 or 48 much."""
    nodes, shape = [2, 38, 43, 48, 54, 69, 77, 87], (1, 1, 6, 3)
    deviations = {Multipoles(ell, ell + 1): np.zeros((8, *shape)) for ell in nodes}

    def widest_gap(nearby):
        sizes = {43: nearby, 48: nearby, 54: 1e-3, 69: 1e-3, 77: 1e-3}
        left_out = {ell: np.array([np.full(shape, size)]) for ell, size in sizes.items()}
        found = Variances.of(deviations, left_out, nodes, np.ones(shape))
        return found.gaps[54, 69][0, 0, :, 0] ** 0.5

    assert widest_gap(1e-3).max() < 2e-3
    assert widest_gap(0.05)[:2].min() > 0.02 and widest_gap(0.05)[2:].max() < 1e-3
