"""Bands with observers of their own, and with any number of splits."""

from itertools import permutations, product

import healpy as hp
import leaky
import numpy as np
import pytest
import unlike
from hypothesis import given
from hypothesis import strategies as st
from running import SMALL, assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError
from modemix.bandpowers.covariance.positive import is_positive, standardized
from modemix.config import parse_config
from modemix.transfer.columns.crossing import Crossing

pytestmark = pytest.mark.xdist_group("instruments")
FEW = SMALL | {"realizations": 2, "bins": [2, 48], "check_observer": False}
THREE = {"kind": "python", "function": f"{leaky.__file__}:gains", "splits": list(leaky.GAINS)}
TWO = {"kind": "python", "function": f"{unlike.__file__}:two_gains", "splits": 2}
#: The splits of each band, and the noise of a pixel of each.
COUNTS, NOISE = {"1": 3, "2": 2, "3": 1, "4": 2}, np.array([20, 0.3, 0.3])
WHOLE_SKY = FEW | {
    "lmax": 32,
    "mask": "full_sky",
    "bins": [10, 16, 22, 28],
    "buffer": 5,
    "observer": "identity",
    "estimator": "anafast",
    "pixel_window": False,
    "sampling": "stratified",
    "matrices": ["binned", "full"],
    "receivers": [{"name": band, "band": band} for band in COUNTS],
}


def receivers(**own):
    return [{"name": band, "band": band, "fwhm": 60} | keys for band, keys in own.items()]


def crossed(gains):
    return np.mean([a * b for a, b in permutations(gains.values(), 2)])


@pytest.mark.parametrize("path", ["in memory", "one", "all"])
@pytest.mark.parametrize("most", [2, 3])
def test_each_pair_has_the_mean_over_the_splits_that_share_no_noise(tmp_path, path, most):
    first, gains = (THREE, leaky.GAINS) if most == 3 else (TWO, unlike.GAINS)
    own = receivers(
        a={},
        b={"observer": TWO, "instrument": "other"},
        c={"observer": "identity"},
        d={"observer": TWO, "instrument": "other"},
    )
    settings = FEW | {"observer": first, "receivers": own}
    if path == "in memory":
        found = {pair: one["binned"] for pair, one in modemix.measure(settings).items()}
    else:
        run = build(tmp_path, settings | {"jobs": {"columns": 50, "receivers": path}})
        found = {pair: matrix_of(run, pair=pair) for pair in run.config.pairs}
        assert not [job for job in run.executed if job[0] == "reobserve" and job[1][0][:2] == "c-"]
        assert run.plan.maps_in(run.batches) == (most + 4) * 3 * 2 * len(run.plan.columns)
    a, b, within = np.mean([*gains.values()]), np.mean([*unlike.GAINS.values()]), 0.7 * 1.2
    factors = {"axa": crossed(gains), "axb": a * b, "axc": a, "axd": a * b, "bxc": b, "cxc": 1}
    for pair, factor in (factors | {"bxb": within, "bxd": within}).items():
        plain = modemix.measure(FEW | {"observer": "identity"})["150x150"]["binned"]
        plain.values[:] *= factor
        assert_same_matrix(found[pair], plain)


def test_a_thinned_flight_beside_a_plain_sky_has_the_whole_flights_cross_matrix():
    own = receivers(a={}, b={"observer": "identity"})
    flight = {"sweeps": 1200, "detectors": 8, "sample_rate": 4}
    settings = FEW | {"receivers": own, "bins": [8, 20, 32], "realizations": 32}
    whole, thinned = (
        modemix.measure(settings | {"observer": {"flight": flight, "thin": thin}})["axb"]["binned"]
        for thin in (1, 3)
    )
    both = [one.apply(modemix.lcdm())[:2] for one in (whole, thinned)]
    # They share their skies, so the errors are more than those of their difference.
    assert (np.abs(both[1] - both[0]) < thinned.apply_error(modemix.lcdm())[:2]).all()


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(0, 1)), min_size=1, max_size=4))
def test_the_factors_leave_out_just_the_products_that_share_noise(bands):
    crossing = Crossing(*zip(*bands, strict=True))
    maps = [np.random.default_rng(index).normal(size=n) for index, (n, _) in enumerate(bands)]
    of_all, of_own = crossing.factors
    for a, b in product(range(len(bands)), repeat=2):
        shares = any(a in one and b in one for one in crossing.groups) and len(maps[a]) > 1
        each = [
            x * y
            for (i, x), (j, y) in product(*map(enumerate, (maps[a], maps[b])))
            if i != j or not shares
        ]
        own = sum(x * y for x, y in zip(maps[a], maps[b], strict=False))
        found = of_all[a, b] * maps[a].sum() * maps[b].sum() + of_own[a, b] * own
        assert found == pytest.approx(np.mean(each))


@pytest.fixture(scope="module")
def analyzed():
    np.random.seed(0)  # noqa: NPY002
    sky, rng = hp.synfast(modemix.lcdm()[:4], 16, lmax=32, new=True), np.random.default_rng(0)
    maps = {b: sky + NOISE[:, None] * rng.normal(size=(n, *sky.shape)) for b, n in COUNTS.items()}
    return maps, modemix.analyze(WHOLE_SKY, maps)


def test_the_bandpowers_are_healpys_mean_over_those_pairs(analyzed, tmp_path):
    maps, found = analyzed
    alm = {band: [hp.map2alm(one, 32, iter=0) for one in own] for band, own in maps.items()}
    for index, (a, b) in enumerate(found.pairs.values()):
        pairs = product(enumerate(alm[a]), enumerate(alm[b]))
        each = [hp.alm2cl(x, y)[:3] for (i, x), (j, y) in pairs if i != j or COUNTS[a] != COUNTS[b]]
        if each:
            expected = found.bins.average(np.mean(each, axis=0))
            assert (
                np.abs((found.observed[index, :3] - expected) / found.error[index, :3]).max() < 1e-3
            )
        else:
            assert np.isnan([found.cl[index], found.error[index], found.total_error[index]]).all()
    assert found.info["single_maps"] == ["3"]
    assert not found.nulls
    modemix.write_bandpower_folder(tmp_path, found)
    again = modemix.read_bandpowers(tmp_path / "bandpowers.fits")
    np.testing.assert_array_equal(again.total_covariance, found.total_covariance)


def test_the_variances_are_knoxs_and_the_noise_is_as_well_measured_as_stated(analyzed):
    found, ell = analyzed[1], np.arange(33)
    used = np.isfinite(found.cl.ravel())
    assert is_positive(standardized(found.total_covariance[np.ix_(used, used)])[1])
    sky, weights = modemix.lcdm()[:3, :33], found.bins.operator(33) ** 2 / (2 * ell + 1)
    noise = {band: NOISE[:, None] ** 2 * hp.nside2pixarea(16) / n for band, n in COUNTS.items()}
    errors, pulls = {b: np.array(one) for b, one in found.info["noise_error"].items()}, []
    for index, (a, b) in enumerate(found.pairs.values()):
        if a == b:
            pulls.append((found.noise[index, :3] / noise[a] - 1) / errors[a])
        if a == b == "3":
            continue
        if a == b:
            knox = 2 * ((sky + noise[a]) ** 2 + noise[a] ** 2 / (COUNTS[a] - 1))
        else:
            # Bands 2 and 4 leave out half of their products of noise.
            knox = (sky + noise[a]) * (sky + noise[b]) + sky**2
            knox += noise[a] * noise[b] * (COUNTS[a] == COUNTS[b])
        ratio = found.total_error[index, :3] ** 2 / (knox @ weights.T)
        assert (np.abs(ratio - 1) < 3.5 * np.hypot(1.5 * (errors[a] + errors[b]), 0.02)).all()
    # The variance of 36 unit pulls has an error of 0.24.
    assert abs(np.mean(np.square(pulls)) - 1) < 3 * 0.24


def test_few_splits_are_named_with_what_they_measure(analyzed, caplog):
    maps = {band: analyzed[0][band][:1] for band in "12"}
    modemix.analyze(WHOLE_SKY | {"receivers": WHOLE_SKY["receivers"][:2]}, maps)
    assert "every band has one map" in caplog.text
    assert "Band 2 has one map" in caplog.text
    assert "% in the worst" in caplog.text


def test_a_coadd_beside_its_two_halves_is_refused(analyzed):
    halves = analyzed[0]["2"]
    with pytest.raises(InputError, match=r"\[2\] is a combination"):
        modemix.analyze(WHOLE_SKY, {"2": [*halves, halves.mean(axis=0)]})


NAMED = {"a": ["0.fits", "1.fits"], "b": ["2.fits"]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": {"splits": {"a": ["0.fits"]}}}, "one map has no spectrum"),
        ({"data": {"splits": NAMED | {"b": []}}}, "a band has no map"),
        ({"data": {"splits": NAMED, "split_skies": 3}}, "Give 16 or more, or 0"),
        ({"data": {"simulate": {}}}, "data.simulate: it needs one observer for all"),
        ({"reference": {"observer": "identity"}}, "reference: it needs one observer for all"),
        ({"receivers": receivers(a={}, b={"band": "a", "observer": "identity"})}, "co-added"),
        (
            {"receivers": receivers(a={"observer": {"kind": "maps", "template": "{sky}.fits"}})},
            "Make that the config's",
        ),
        ({"receivers": receivers(a={"observer": TWO, "reobserve_data": True})}, "all your data"),
        ({"both_orders": True, "cross_inputs": "geometric_mean"}, "both_orders"),
        (
            {"receivers": receivers(a={"instrument": "x"}, b={"instrument": "x"})}
            | {"data": {"splits": NAMED}},
            "of the instrument x, and have 2 and 1 maps",
        ),
    ],
)
def test_what_cannot_work_is_refused(change, message):
    settings = FEW | {"receivers": receivers(a={}, b={"observer": "identity"})}
    with pytest.raises(InputError, match=message):
        parse_config(settings | change, check_files=False)
