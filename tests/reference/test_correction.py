"""A stand-in's matrices, corrected by a few draws through another pipeline."""

import re

import numpy as np
import pytest
import slow
from hypothesis import given
from hypothesis import strategies as st
from running import SMALL, Folder, assert_same_matrix, build, matrix_of, planned

import modemix
from modemix import InputError
from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.experiment.reference import ReferenceDraws
from modemix.experiment.splitting import Splitting
from modemix.stages.summary import budget
from modemix.transfer.columns.average import Estimate
from modemix.transfer.reference.difference import ReferenceCorrection, change_of, own_response

pytestmark = pytest.mark.xdist_group("reference")


def python(name, **more):
    return {"kind": "python", "function": f"{slow.__file__}:{name}"} | more


# With so many realizations every column is exact.
EXACT = SMALL | {
    "bins": [8, 20, 32, 42],
    "buffer": 6,
    "sampling": "stratified",
    "realizations": 100,
    "matrices": ["full"],
    "observer": python("stand_in"),
    "jobs": {"columns": 50, "receivers": "all"},
}
QUICK = SMALL | {"observer": python("stand_in"), "check_observer": False}


def measured(settings):
    return modemix.measure(settings, progress=False)["150x150"]


@pytest.fixture(scope="module")
def truth():
    return measured(EXACT | {"observer": python("real")})["full"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = EXACT | {
        "matrices": ["binned", "interp", "full", "function"],
        "interp": {"exact_below": 4},
    }
    folder = tmp_path_factory.mktemp("reference")
    return build(
        folder, settings | {"reference": {"observer": python("real")}}, skip=lambda *_: False
    )


def test_the_corrected_matrix_predicts_the_real_pipeline_within_its_errors(run, truth):
    bins, cl = run.config.binning, modemix.lcdm()
    found, before = matrix_of(run, "full"), run.matrix.read_stand_in("150x150", "full")
    expected, error = bins.average(truth.apply(cl)), found.apply_error(cl, bins=bins)
    # Student's t with 16 degrees of freedom is beyond 4.3 once in 100 times among 18.
    assert (
        np.abs(bins.average(found.apply(cl)) - expected) < 4.3 * error + 1e-5 * np.abs(expected)
    ).all()
    assert (np.abs(bins.average(before.apply(cl)) - expected) > 4.3 * error)[[0, 2]].all()
    for kind in ("binned", "interp", "function"):
        own, ratio = matrix_of(run, kind), expected[:2] / bins.average(before.apply(cl))[:2]
        uncorrected = run.matrix.read_stand_in("150x150", kind)
        after, prior = (one.bandpowers(one.apply(cl), bins)[:2] for one in (own, uncorrected))
        assert (np.abs(after / prior - ratio) < 4.3 * error[:2] / expected[:2] + 1e-3).all()
        assert own.info["reference_draws"] == 20
    assert "How far it holds" in run.report.output().read_text()
    assert not run.reference.read()[1], "a close stand-in gets no warning"


@pytest.mark.parametrize("kind", ["interp", "function"])
def test_a_corrected_matrix_stays_compact_and_expands_to_the_same(run, tmp_path, kind):
    compact = matrix_of(run, kind)
    modemix.write_matrix(tmp_path / "whole.fits", compact)
    assert (
        run.matrix.file("150x150", kind).stat().st_size
        < (tmp_path / "whole.fits").stat().st_size / 2
    )
    whole = modemix.read_matrix(tmp_path / "whole.fits")
    np.testing.assert_array_equal(whole.values, compact.values)
    np.testing.assert_array_equal(
        whole.apply_error(modemix.lcdm()), compact.apply_error(modemix.lcdm())
    )


@pytest.mark.thorough
def test_stated_errors_are_the_scatter_between_seeds(tmp_path):
    shifts = []
    for seed in range(20):
        reference = {"observer": python("harsh"), "realizations": 10}
        experiment = Experiment(
            parse_config(QUICK | {"seed": seed, "reference": reference}), tmp_path
        )
        draws = ReferenceDraws(experiment, Splitting(), Splitting())
        shifts.append(
            draws.comparisons(draws.spectra(range(10), draws.real_map))["150x150"].correction.change
        )
    stated = np.mean([one.error**2 for one in shifts], axis=0)
    scatter = np.var([one.mean for one in shifts], axis=0, ddof=1)
    for block in ((0, 0), (1, 1), (2, 2), (1, 2)):
        assert np.sqrt(np.mean(stated[block] / scatter[block])) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    "observer", [python("stand_in"), SMALL["observer"], SMALL["observer"] | {"thin": 2}]
)
def test_a_stand_in_that_is_the_pipeline_needs_no_correction(observer):
    found = measured(
        QUICK | {"observer": observer, "reference": {"observer": observer, "realizations": 3}}
    )
    assert_same_matrix(found["binned"], found["uncorrected/binned"])
    assert not any("reference" in text for text in found["binned"].cautions)


def test_a_stand_in_that_is_plainly_wrong_gets_a_warning():
    reference = {"observer": python("harsh")}
    found = measured(
        QUICK | {"observer": "identity", "bins": [8, 20, 32, 42], "reference": reference}
    )
    (warning,) = [text for text in found["binned"].cautions if "too far" in text]
    assert "a sky like dust" in warning
    assert "(ℓ = 8–" in warning


def test_it_corrects_the_bandpowers_of_purified_master():
    settings = QUICK | {"mask": {"apodize": 12}, "estimator": {"kind": "master", "purify_b": True}}
    settings |= {"matrices": ["binned", "interp", "function"], "interp": {"exact_below": 4}}
    reference = {
        "observer": python("affine_splits", splits=2, subtract_empty=True),
        "realizations": 3,
    }
    found = measured(settings | {"observer": "identity", "reference": reference})
    for kind in settings["matrices"]:
        # The two splits have gains of 1 and 2.
        ratio = np.divide(
            *(found[key].apply(modemix.lcdm())[:2] for key in (kind, f"uncorrected/{kind}"))
        )
        np.testing.assert_allclose(ratio, 2, rtol=1e-3)


def test_no_finished_map_is_asked_for_twice(tmp_path, monkeypatch):
    monkeypatch.setenv("ASKED", str(asked := tmp_path / "asked"))
    observer = python("affine_splits", splits=2, subtract_empty=True)
    receivers = [{"name": "a"}, {"name": "b", "fwhm": 50}]
    settings = SMALL | {"observer": "identity", "receivers": receivers}

    def again(draws, **changes):
        return build(
            tmp_path,
            settings | {"reference": {"observer": observer, "realizations": draws}} | changes,
        )

    monkeypatch.setenv("MOST", "22")
    with pytest.raises(Exception, match="out of time"):
        again(3)
    monkeypatch.delenv("MOST")
    first = again(3)
    found = budget(first)
    assert (found.reference_maps, found.reference_other_maps) == (36, 8 + 4)
    assert "36 maps from the real pipeline, of which 36 are done" in found.describe()
    assert len(asked.read_text().splitlines()) == 36 + 8 + 4
    again(
        3, bins=[4, 20, 30], mask={"ra": [20, 78]}, estimator="anafast", observer=python("stand_in")
    )
    assert len(asked.read_text().splitlines()) == 36 + 8 + 4
    last = again(4)
    lines = asked.read_text().splitlines()
    # The check repeats two of its skies on purpose, and has an empty one.
    assert (len(lines), len(set(lines))) == (48 + 8 + 4, 48 + 5 + 4)
    np.testing.assert_allclose(
        own_response(last.reference.read()[0]["150x150"].correction.change.mean), 1, rtol=1e-3
    )


def test_an_affine_observer_is_refused_with_the_cure_and_is_then_linear(tmp_path):
    settings = QUICK | {"check_observer": True}
    with pytest.raises(InputError, match="subtract_empty: true"):
        measured(settings | {"observer": python("affine")})
    with pytest.raises(InputError, match=r"^reference\.observer: .*subtract_empty: true"):
        measured(settings | {"reference": {"observer": python("affine")}})
    run = build(tmp_path, settings | {"observer": python("affine", subtract_empty=True)})
    assert_same_matrix(matrix_of(run), measured(settings | {"observer": python("real")})["binned"])


def test_draws_whose_t_e_and_b_are_unrelated_correct_cross_spectra_by_their_autos():
    stand_in = np.zeros((6, 6, 1))
    stand_in[range(6), range(6), 0] = [4, 2, 1, 0.01, -0.02, 0.01]
    real = stand_in * np.array([1.21, 0.81, 0.64, 9, 9, 9])[:, None, None]
    np.testing.assert_allclose(
        own_response(change_of(real, stand_in))[3:, 0], [-0.01, -0.28, -0.12]
    )


def test_snakemake_runs_it_and_then_only_the_added_draws(tmp_path):
    reference = {"observer": python("real"), "realizations": 3}
    settings = SMALL | {"observer": "identity", "jobs": {"columns": 50, "receivers": "all"}}
    folder = Folder(tmp_path, settings | {"reference": reference})
    folder.snakemake("results/matrices/150x150/binned.fits")
    assert_same_matrix(folder.matrix(), measured(settings | {"reference": reference})["binned"])
    folder.configure(settings | {"reference": reference | {"realizations": 5}})
    assert planned(folder.snakemake("-n"))["reference_maps"] == 2
    printed = folder.snakemake("-n", "--forceall", "--set-resources", "reference_maps:mem_mb=64000")
    asked = dict(re.findall(r"rule (reference_\w+):.*?mem_mb=(\d+)", printed, re.S))
    assert asked["reference_check"] == asked["reference_maps"] == "64000"


def test_a_check_that_runs_out_of_time_goes_on_where_it_stopped(tmp_path, monkeypatch):
    monkeypatch.setenv("ASKED", str(asked := tmp_path / "asked"))
    observer = python("affine_splits", splits=2, subtract_empty=True)
    settings = SMALL | {"observer": "identity"}
    settings["reference"] = {"observer": observer, "realizations": 3}
    for most in (4, 7):
        monkeypatch.setenv("MOST", str(most))
        with pytest.raises(Exception, match="out of time"):
            build(tmp_path, settings)
    monkeypatch.delenv("MOST")
    build(tmp_path, settings)
    assert len(asked.read_text().splitlines()) == 18 + 8 + 2


def test_a_corrected_matrix_is_not_rebinned(run):
    with pytest.raises(InputError, match="correct"):
        modemix.bin_matrix(matrix_of(run, "interp"), modemix.Bins((8, 14, 42)))


@given(st.integers(0, 10**6), st.integers(2, 3))
def test_each_skys_own_correction_is_kept_among_several(seed, count):
    rng, bins, ell = np.random.default_rng(seed), modemix.Bins((4, 12, 20)), np.arange(24) + 1.0
    skies = ell ** rng.permutation([-2.0, 0, 1])[:count, None, None] * rng.uniform(1, 2, (6, 1))
    rows, changes = rng.normal(size=(6, 2, 6, 24)), rng.normal(0, 0.1, (count, 6, 6, 2))
    each = [ReferenceCorrection(bins, Estimate(one, 0.1 * one[None])) for one in changes]
    joint = ReferenceCorrection.of_several(each, skies, rows)
    for own, sky in zip(each, skies, strict=True):
        found, expected = (
            np.einsum("ybxl,xl->ybx", one.values(rows, bins.centers), sky) for one in (joint, own)
        )
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
        # What is left for other skies adds nothing to the error of these.
        left = [
            np.tensordot(joint.slopes.rows(one), sky, 2)
            for one in joint.slopes.amounts.deviations[count:]
        ]
        assert np.abs(left).max() < 1e-6 * np.abs(expected).max()


@pytest.mark.thorough
def test_draws_of_two_skies_make_both_right_and_state_what_is_left(tmp_path):
    truth = measured(EXACT | {"observer": python("harsh")})["full"]
    settings = EXACT | {"matrices": ["binned", "interp", "function"], "interp": {"exact_below": 48}}
    reference = {"observer": python("harsh"), "realizations": 120}
    of_one = matrix_of(build(tmp_path, settings | {"reference": reference}), "interp")
    reference |= {"spectrum": ["lcdm", "dust"]}
    both = build(tmp_path, settings | {"reference": reference}, skip=lambda *_: False)
    bins, found, dust = both.config.binning, matrix_of(both, "interp"), modemix.dust(47)

    def pulls(matrix, cl):
        off = matrix.bandpowers(matrix.apply(cl), bins) - bins.average(truth.apply(cl))
        return np.abs(off[:3] / matrix.apply_error(cl, bins=bins)[:3])

    assert pulls(of_one, dust).max() > 4.3, "one sky does not serve for the other"
    for cl in (modemix.lcdm(), dust, dust * (np.arange(48) + 1.0) ** -0.5):
        assert pulls(found, cl).max() < 4.3
    for kind in ("binned", "function"):
        assert pulls(matrix_of(both, kind), modemix.lcdm())[:2].max() < 4.3
    assert "may be off" not in " ".join(found.cautions)
    assert len(both.reference.read()[0]["150x150"].correction.slopes.shapes) == 4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"spectrum": ["lcdm", "LCDM"]}, "lists a sky twice"),
        ({"spectrum": ["lcdm", "dust"], "realizations": 5}, "Give 6 or more"),
        ({"spectrum": ["lcdm", "dsut"]}, r"spectrum\[1\].path: .*Did you mean dust"),
    ],
)
def test_bad_lists_of_skies_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        parse_config(QUICK | {"reference": {"observer": "identity"} | keys})
