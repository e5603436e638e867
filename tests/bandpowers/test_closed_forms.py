"""On the whole sky with white noise, covariances and noise spectra are known exactly."""

import healpy as hp
import numpy as np
import pytest
import sacc
from hypothesis import given
from hypothesis import strategies as st
from running import build

import modemix
from modemix import InputError
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.nulls import coefficients, null_verdict, usual_groups
from modemix.config import parse_config
from modemix.experiment.bandpowers import cautions
from modemix.spectra import MODE_PAIRS
from modemix.stages.prepare import checked_run

pytestmark = pytest.mark.xdist_group("closed forms")
NSIDE, SPLITS, SIMULATIONS = 16, 4, 12
#: Of one pixel of one split, in I, Q and U, for each band.
NOISE = {"f090": np.array([60, 0.4, 0.4]), "150": np.array([40, 0.2, 0.2])}
SETTINGS = {
    "nside": NSIDE,
    "lmax": 32,
    "mask": "full_sky",
    "bins": [10, 16, 22, 28],
    "buffer": 5,
    "observer": "identity",
    "estimator": "anafast",
    "pixel_window": False,
    "sampling": "stratified",
    "realizations": 2,
    "matrices": ["binned", "full"],
    "receivers": [{"name": band, "band": band} for band in NOISE],
    "validation": {},
    "jobs": {"columns": 50, "receivers": "all"},
}


def write_splits(folder, sky, rng, scale=1):
    folder.mkdir(parents=True, exist_ok=True)
    for band, noise in NOISE.items():
        for split in range(SPLITS):
            maps = sky + scale * noise[:, None] * rng.normal(size=(3, 12 * NSIDE**2))
            hp.write_map(folder / f"{band}-{split}.fits", maps, column_units="uK", dtype=np.float32)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("whole"), np.random.default_rng(0)
    np.random.seed(0)  # noqa: NPY002
    write_splits(folder, hp.synfast(modemix.lcdm()[:4], NSIDE, lmax=32, new=True), rng)
    for index in range(SIMULATIONS):
        write_splits(folder / f"noise/{index}", 0, rng)
    write_splits(folder / "loud/0", 0, rng, 2)
    return folder


def settings(folder, simulations=None):
    data = {"splits": {band: f"{folder}/{band}-?.fits" for band in NOISE}}
    if simulations:
        patterns = {band: f"{folder}/{simulations}/{{simulation}}/{band}-*.fits" for band in NOISE}
        data["noise_simulations"] = patterns
    return SETTINGS | {"data": data}


def read(run):
    return modemix.read_bandpowers(run.bandpowers.output())


def knox(found):
    """The variance of every bandpower, (pairs, 6, bins), and the noise power of each field."""
    ell, weights = np.arange(33), found.bins.operator(33) ** 2
    noise = {band: one**2 * hp.nside2pixarea(NSIDE) / SPLITS for band, one in NOISE.items()}
    sky = {
        frozenset(modes): cl for modes, cl in zip(MODE_PAIRS, modemix.lcdm()[:, :33], strict=True)
    }

    def covariance(a, b, c, d):
        def product(p, q, r, s):
            (s1, n1), (s2, n2) = (
                (sky[frozenset((u[1], v[1]))], noise[u[0]][u[1]] * (u == v))
                for u, v in ((p, q), (r, s))
            )
            return s1 * s2 + s1 * n2 + n1 * s2 + n1 * n2 * SPLITS / (SPLITS - 1)

        return weights @ ((product(a, c, b, d) + product(a, d, b, c)) / (2 * ell + 1))

    def variance(i, j, x, y):
        orders = ((i, x), (j, y)), ((i, y), (j, x))
        return sum(covariance(*one, *two) for one in orders for two in orders) / 4

    return np.array(
        [[variance(*pair, *modes) for modes in MODE_PAIRS] for pair in found.pairs.values()]
    ), noise


@pytest.mark.parametrize("simulations", [None, "noise"])
@pytest.mark.thorough
def test_the_total_variance_is_knoxs_and_the_noise_is_white(folder, simulations):
    found = read(build(folder, settings(folder, simulations)))
    variance, noise = knox(found)
    assert np.linalg.eigvalsh(found.total_covariance / np.outer(*[found.total_error] * 2))[0] > 0
    assert np.linalg.eigvalsh(found.covariance / np.outer(*[found.error] * 2))[0] > 0
    # The noise power is measured from (splits − 1) times a bin's modes, and enters squared.
    modes = (
        np.diff(np.square(found.bins.edges)) * (SPLITS - 1) * (SIMULATIONS if simulations else 1)
    )
    error = np.sqrt(2 / modes)
    for band, index in zip(found.bands, (0, 2), strict=True):
        assert (np.abs(found.noise[index, :3] / noise[band][:, None] - 1) < 3.5 * error).all()
    # Its number of modes is measured too, and the sky's variance is from 8,000 pairs of skies.
    assert (np.abs(found.total_error**2 / variance - 1) < 3.5 * np.hypot(2.5 * error, 0.02)).all()
    assert found.info["noise_simulations"] == (SIMULATIONS if simulations else 0)


def test_simulations_of_another_noise_level_get_a_warning(folder):
    run = build(folder, settings(folder, "loud"))
    assert "have 0.2" in cautions(read(run), run.experiment.fiducial)[-1]


def test_sacc_has_both_orders_as_healpy_finds_them_and_real_frequencies(folder):
    run = build(folder, settings(folder))
    file, found = (
        sacc.Sacc.load_fits(str(run.bandpowers.output().with_name("bandpowers.sacc"))),
        read(run),
    )
    assert {name: one.nu[1] for name, one in file.tracers.items()} == {
        "band150": 150,
        "bandf090": 90,
    }
    alm = {
        band: [
            hp.map2alm(hp.read_map(folder / f"{band}-{i}.fits", None), 32, iter=0)
            for i in range(SPLITS)
        ]
        for band in NOISE
    }
    for x, y in ("0e", "e0", "eb", "be", "0b", "b0"):
        each = [
            hp.alm2cl(alm["150"][i]["0eb".index(x)], alm["f090"][j]["0eb".index(y)])
            for i in range(SPLITS)
            for j in range(SPLITS)
            if i != j
        ]
        _, cl, covariance = file.get_ell_cl(f"cl_{x}{y}", "band150", "bandf090", return_cov=True)
        # J_bb′ is 1 but for the pixels' quadrature.
        difference = cl - found.bins.average(np.mean(each, axis=0))
        assert (np.abs(difference) < 0.1 * np.sqrt(np.diag(covariance))).all()


def test_a_split_with_something_of_its_own_fails_the_null_test(folder):
    run = build(folder, settings(folder))
    maps = np.array(
        [
            [hp.read_map(folder / f"{b}-{i}.fits", None).T for i in range(SPLITS)]
            for b in run.config.bands
        ]
    )
    analysis = run.bandpowers.analysis(run.config.bands)
    sound = analysis(maps)
    assert min(null.chi_squared(0)[2] for null in sound.nulls.values()) > 0.003
    assert null_verdict(sound.nulls, [*sound.pairs], sound.spectra)[0]
    # A fault in one spectrum is named.
    null = sound.nulls["even_odd"]
    null.cl[0, 0, -1] = 5.5 * null.error[0, 0, -1]
    passes, text = null_verdict(sound.nulls, [*sound.pairs], sound.spectra)
    assert not passes
    assert "fails in TT" in text
    assert "The other spectra pass" in text
    maps[0, :2, :, 1:] += 0.2 * np.random.default_rng(1).normal(size=(maps.shape[2], 2))
    nulls = analysis(maps).nulls
    assert nulls["first_second"].chi_squared(0, ["EE", "BB"])[2] < 1e-6
    assert nulls["first_second"].chi_squared(0, "TT")[2] > 0.003
    # Half of the difference has a quarter of its power.
    expected = 0.2**2 * hp.nside2pixarea(NSIDE) / 4
    assert nulls["first_second"].cl[0, 1:3].mean() == pytest.approx(expected, rel=0.3)


def test_copies_of_a_split_are_named(folder, tmp_path):
    paths = [str(folder / f"150-{index}.fits") for index in range(SPLITS)]
    for index in range(SPLITS):
        kelvin = 1e-6 * hp.read_map(paths[0], None, dtype=float)
        hp.write_map(tmp_path / f"copy{index}.fits", kelvin, column_units="K", dtype=np.float32)

    def warnings(splits):
        given = SETTINGS | {"results": str(tmp_path), "data": {"splits": {"150": splits}}}
        return checked_run(parse_config(given)).snapshot.warnings

    with pytest.raises(InputError, match=r"copy1\.fits is an identical copy of .*150-0\.fits"):
        warnings([*paths[:3], str(tmp_path / "copy1.fits")])
    assert any("all identical copies" in text for text in warnings(f"{tmp_path}/copy?.fits"))
    with pytest.raises(InputError, match="one map has no spectrum"):
        warnings(paths[:1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"null_tests": {"day": [0]}}, r"null_tests\.day"),
        ({"null_tests": {"day": [0, 4]}}, "from 0 to 3"),
        ({"noise_simulations": {"150": "noise/0/150-*.fits"}}, "must hold {simulation}"),
        ({"noise_simulations": {"150": "noise/{simulation}/150-*.fits"}}, "for each band"),
        (
            {"noise_simulations": dict.fromkeys(NOISE, "noise/{simulation}/150-[012].fits")},
            "has 3 maps",
        ),
    ],
)
def test_bad_settings_are_refused(folder, monkeypatch, change, message):
    monkeypatch.chdir(folder)
    with pytest.raises(InputError, match=message):
        parse_config(SETTINGS | {"data": settings(folder)["data"] | change})


@given(st.integers(1, 3), st.integers(0, 99))
def test_slots_and_fields_hold_the_same_and_their_covariance_is_wicks(bands, seed):
    layout = Layout(bands)
    root = np.random.default_rng(seed).normal(size=(3 * bands, 3 * bands))
    power = root @ root.T
    np.testing.assert_allclose(layout.fields(*layout.split(layout.slots(power[None])))[0], power)
    wick = np.einsum("ac,bd->abcd", power, power) + np.einsum("ad,bc->abcd", power, power)
    expected = np.einsum("sab,abcd,tcd->st", layout.weights, wick, layout.weights, optimize=True)
    np.testing.assert_allclose(layout.gaussian(power[None], power[None])[0], expected, atol=1e-9)


@given(st.integers(4, 20), st.integers(0, 99))
def test_a_null_spectrum_holds_no_sky_and_all_of_a_difference(splits, seed):
    sky, extra = np.random.default_rng(seed).normal(size=2)
    for group in usual_groups(splits).values():
        maps, weights = sky + extra * np.isin(range(splits), group), coefficients(group, splits)
        assert not np.diag(weights).any()
        assert maps @ weights @ maps == pytest.approx((extra / 2) ** 2, abs=1e-12)
