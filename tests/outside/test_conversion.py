"""Outside maps in another nside, grid, frame or unit, against the same sky as healpy maps it."""

import healpy as hp
import numpy as np
import pytest
import unlike
from astropy import units
from pixell import curvedsky, enmap
from running import SMALL, build

import modemix
from modemix import InputError
from modemix.config import parse_config
from modemix.experiment.data import DataMaps
from modemix.files.maps.names import band_unit
from modemix.stages.prepare import checked_run, plan_run

OUTSIDE = {"name": "outside", "band": 353, "observer": "identity"}
SETTINGS = SMALL | {"observer": "identity", "receivers": [OUTSIDE], "bins": [4, 12, 20]}
LMAX = 20


@pytest.fixture(scope="module")
def alm():
    np.random.seed(0)  # noqa: NPY002
    return hp.synalm(modemix.lcdm()[:4, : LMAX + 1], new=True)


def means(alm, nside, frame="C"):
    own = alm if frame == "C" else hp.Rotator(coord=f"C{frame}").rotate_alm(alm)
    return hp.ud_grade(hp.alm2map(own, 128), nside)


def settings(folder, maps=None, receiver=OUTSIDE, **header):
    for split in range(2 * (maps is not None)):
        given = {"column_units": "uK", "coord": "C", "dtype": float} | header
        hp.write_map(folder / f"{split}.fits", (1 + split) * maps, overwrite=True, **given)
    data = {"splits": {353: f"{folder}/?.fits"}}
    return SETTINGS | {"results": str(folder / "results"), "receivers": [receiver], "data": data}


def misfit(given, expected):
    """Of I, Q and U, over their rms."""
    experiment = plan_run(parse_config(given)).experiment
    found, expected = DataMaps(experiment).splits("353")[0].T, expected[:, experiment.pixels]
    return np.std(found - expected, axis=1) / np.std(expected, axis=1)


@pytest.mark.parametrize(("nside", "frame"), [(64, "C"), (32, "G"), (32, "E")])
def test_a_finer_map_becomes_the_true_means_over_the_configs_pixels(tmp_path, alm, nside, frame):
    given = settings(tmp_path, means(alm, nside, frame), coord=frame)
    own = {"aliasing": True, "receivers": [OUTSIDE | {"fwhm": 300}]}
    # The finer pixels' own shapes are left, which is a quarter of the effect of the coarser ones'.
    assert misfit(given | own, means(alm, 16)).max() < 0.01


def test_a_car_map_becomes_healpix(tmp_path, alm):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(2), variant="fejer1")
    for split in range(2):
        maps = (1 + split) * curvedsky.alm2map(alm, enmap.zeros((3, *shape), wcs))
        enmap.write_map(str(tmp_path / f"{split}.fits"), maps, extra={"POLCCONV": "COSMO"})
    assert misfit(settings(tmp_path) | {"pixel_window": False}, hp.alm2map(alm, 16)).max() < 1e-4


def test_a_coarser_map_ends_the_beam_where_it_ends_itself(tmp_path, alm):
    given = settings(tmp_path, hp.alm2map(alm, 16)) | {"pixel_window": False, "nside": 32}
    assert misfit(given, hp.alm2map(alm, 32)).max() < 1e-3
    wide = given | {"bins": [4, 24, 44], "matrices": ["binned", "interp"], "realizations": 1}
    responses = np.abs(modemix.measure(wide)["353x353"]["interp"].block(input="TT", output="TT"))
    assert responses[:, 48:].max() < 1e-8 < 1e-2 < responses[:, 47].max()
    with pytest.raises(InputError, match="its pixels end at ℓ = 47, and the bins reach 59"):
        checked_run(parse_config(given | {"bins": [4, 30, 60]}))


@pytest.mark.parametrize("unit", ["uK_RJ", "K_RJ", "mK rj", "MJy/sr", "MJy sr-1", "Jy/sr"])
def test_units_of_a_band_are_converted_as_astropy_does(tmp_path, alm, unit):
    ghz, sky = 353 * units.GHz, hp.alm2map(alm, 16)
    radiance = (1 * units.uK).to("MJy/sr", units.thermodynamic_temperature(ghz, 2.7255 * units.K))
    is_rj = "rj" in unit.lower()
    own = radiance.to(unit[:-3] if is_rj else unit, units.brightness_temperature(ghz)).value
    assert misfit(settings(tmp_path, own * sky, column_units=unit), sky).max() < 1e-5


def test_milli_and_mega_are_told_apart():
    assert [band_unit(unit) for unit in ("mJy/sr", "mjy/sr", "Jy/beam")] == [
        ("MJy/sr", 1e-9),
        ("MJy/sr", 1),
        None,
    ]


def test_a_frame_or_a_frequency_that_is_not_stated_gets_a_message(tmp_path, alm):
    def checked(maps, **keys):
        return checked_run(parse_config(settings(tmp_path, maps, **keys)))

    with pytest.raises(InputError, match=r"0\.fits: .* its frame is not stated\. Set `frame`"):
        checked(means(alm, 32), coord=None)
    assert "frame is not stated" in str(checked(means(alm, 16), coord=None).snapshot.warnings)
    with pytest.raises(InputError, match=r"nside is 32 .* observer: identity"):
        checked(means(alm, 32), receiver={"name": "own", "band": 353})
    nameless = settings(tmp_path, means(alm, 16), OUTSIDE | {"band": "x"}, column_units="MJy/sr")
    with pytest.raises(InputError, match="in MJy/sr, but the band x has no frequency"):
        checked_run(parse_config(nameless | {"data": {"splits": {"x": f"{tmp_path}/?.fits"}}}))


def test_an_outside_map_can_pass_through_the_pipeline(tmp_path, alm):
    own = {"name": "outside", "band": 353, "reobserve_data": True}
    given = settings(
        tmp_path, hp.alm2map(hp.Rotator(coord="CG").rotate_alm(alm), 32), own, coord="G"
    )
    observer = {"kind": "python", "function": f"{unlike.__file__}:less_ring_means"}
    expected = unlike.less_ring_means(hp.alm2map(alm, 16), "")
    assert misfit(given | {"observer": observer, "pixel_window": False}, expected).max() < 1e-4


@pytest.mark.thorough
def test_wmaps_cross_spectrum_comes_back_through_a_filter(healpy_data, tmp_path):
    """V and W as one map each, and V less the mean of each ring."""
    folder, found = healpy_data / "test/data", {}
    v, w = (folder / f"wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits" for band in "VW")
    filtered = unlike.beside_the_galaxy(hp.read_map(v, dtype=float), "")
    hp.write_map(tmp_path / "v.fits", filtered, column_units="mK", coord="G")
    observer = {"kind": "python", "function": f"{unlike.__file__}:beside_the_galaxy"}
    for name, (path, own) in {
        "plain": (v, "identity"),
        "filtered": (tmp_path / "v.fits", observer),
    }.items():
        given = SMALL | {
            "nside": 32,
            "frame": "galactic",
            "mask": unlike.WMAP_MASK,
            "bins": [6, 16, 26, 36, 46, 56],
            # The maps have an offset, which the mask would spread to all multipoles.
            "estimator": {"subdipole": True, "theta_max": 120, "sigma": 60},
            "realizations": 8,
            "sampling": "stratified",
            "control_variate": True,
            "interp": {"exact_below": 6},
            "receivers": [
                {"name": "V", "band": 61, "fwhm": 21, "observer": own},
                {"name": "W", "band": 94, "fwhm": 13, "observer": "identity"},
            ],
            "data": {"splits": {61: [str(path)], 94: [str(w)]}, "column": 1, "units": "mK"},
            "jobs": {"columns": 50, "receivers": "all"},
        }
        found[name] = modemix.read_bandpowers(build(tmp_path / name, given).bandpowers.output())
    plain, through = found["plain"], found["filtered"]
    assert (np.abs(through.cl - plain.cl)[1, 0] < through.total_error[1, 0]).all()
    assert (through.observed < plain.observed)[1, 0].all()
    assert np.abs((plain.cl - plain.predict(plain.fiducial)) / plain.total_error)[1, 0].max() < 3
