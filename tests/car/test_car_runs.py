"""Matrices and bandpowers on CAR: beside HEALPix, closed forms, and from every kind of observer."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import healpy as hp
import numpy as np
import plain
import pytest
from namaster_car import GRIDS, geometry, white_alm
from pixell import curvedsky, enmap, utils
from running import FLIGHT, SMALL, assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError
from modemix.bandpowers.white_noise import split_noise
from modemix.config import parse_config
from modemix.experiment.data import DataMaps
from modemix.experiment.experiment import Experiment
from modemix.files.maps.sky import load_map
from modemix.grids import as_grid
from modemix.observe.interface import MapSkies
from modemix.observe.timestream.scans.flight import Flight, FlightScan
from modemix.report.summary import describe_matrix
from modemix.stages.export import export
from modemix.stages.prepare import checked_run
from modemix.stages.products.pictures import pictures_of

ON_CAR = {key: value for key, value in SMALL.items() if key != "nside"}
TINY = ON_CAR | {"geometry": "map.fits", "mask": "full_sky", "bins": [4, 14, 24], "lmax": 23}
TINY |= {"realizations": 1, "estimator": "anafast", "observer": "identity"}
PIPELINE = """
import json, sys
from astropy.io import fits

def run(maps, receiver):
    filtered = maps - maps.mean(axis=-1, keepdims=True)
    filtered[..., :4, :9] /= 2
    return filtered

if __name__ == "__main__":
    for entry in json.load(open(sys.argv[1]))["maps"]:
        maps, header = fits.getdata(entry["input"], header=True)
        assert list(maps.shape) == entry["shape"]
        fits.writeto(entry["output"], run(maps, None), header)
"""


@pytest.fixture(autouse=True)
def template(tmp_path, monkeypatch):
    """An empty map, in the working folder as map.fits."""
    monkeypatch.chdir(tmp_path)
    Path("pipeline.py").write_text(PIPELINE)
    maps = enmap.zeros((3, *(cut := geometry(36, *GRIDS["fejer"]))[0]), cut[1])
    enmap.write_map("map.fits", maps)
    return maps


def measured(settings, observer=None, kind="binned"):
    return modemix.measure(settings, observer, progress=False)["150x150"][kind]


def bump(ra, dec):
    """A smooth patch across RA = 0, for angles in radians."""
    distance = utils.angdist([ra, dec], np.radians([[-5.0], [-30]])[:, :, *[None] * (ra.ndim - 1)])
    return np.cos(np.minimum(distance / np.radians(40), 1) * np.pi / 2) ** 4


def on_both_grids(variant, estimator):
    """Columns from ℓ = 2, on CAR and on HEALPix. They are exact, so only the pixels differ."""
    shape, wcs = geometry(90, variant, (0.05, 0.65), (0.3, 0.7))
    enmap.write_map("car.fits", enmap.enmap(bump(*enmap.posmap(shape, wcs)[::-1]), wcs))
    hp.write_map("hp.fits", bump(*np.radians(hp.pix2ang(32, range(12288), lonlat=True))))
    settings = ON_CAR | {"observer": "identity", "estimator": estimator, "pixel_window": False}
    settings |= {"lmax": 30, "bins": [2, 9, 16], "buffer": 0, "matrices": "full"}
    settings |= {"sampling": "stratified", "realizations": 31}
    grids = {"geometry": "car.fits", "mask": "car.fits"}, {"nside": 32, "mask": "hp.fits"}
    return [measured(settings | grid, kind="full").values[..., 2:] for grid in grids]


def largest_difference(found, expected):
    """As a share of its column's peak."""
    return (np.abs(found - expected).max(axis=(0, 1)) / np.abs(expected).max(axis=(0, 1))).max()


@pytest.mark.parametrize(
    ("variant", "estimator"),
    [
        ("fejer1", {"kind": "polspice", "theta_max": 40, "subdipole": True}),
        ("cc", {"kind": "master", "purify_b": True}),
        ("fejer1", {"kind": "master", "purify_b": True, "iterations": 3}),
    ],
)
def test_one_smooth_patch_gives_the_same_columns_on_both_grids(variant, estimator):
    assert largest_difference(*on_both_grids(variant, estimator)) < 0.01


def test_with_no_iterations_namasters_weights_add_a_gain_on_fejer_rings():
    """They are those of half a step away, so power is off by Δθ tan(dec): here by 2%."""
    car, healpix = on_both_grids("fejer1", {"kind": "master"})
    south = load_map("car.fits").grid.as_in_namaster().borrowed
    gain = 1 + (2 * south - 1) * np.radians(2) * np.tan(np.radians(-30))
    assert largest_difference(car, gain * healpix) < 0.01 < largest_difference(car, healpix)


def test_the_mean_pixel_window_is_what_the_pixels_take_from_a_patch():
    """`pixelfile` divides by it. At the equator, pixels would take a third more."""
    settings = TINY | {"mask": {"ra": [-40, 40], "dec": [-65, -25], "apodize": 15}, "lmax": 36}
    settings |= {"bins": [12, 18], "buffer": 0, "sampling": "stratified", "realizations": 35}
    settings |= {"estimator": {"kind": "polspice", "theta_max": 30}, "matrices": "full"}
    points = measured(settings | {"pixel_window": False}, kind="full")
    means = measured(settings, kind="full")
    window = Experiment(parse_config(settings), Path()).mean_pixel_window(36)[0, 12:18]
    taken = 1 - np.divide(*(one.values[0, :, 0, 12:18].sum(axis=0) for one in (means, points)))
    # It is a flat sky's window, so it is good to about 1/ℓ of what is taken.
    np.testing.assert_allclose(taken, 1 - window**2, rtol=1 / 17)


def test_a_function_gets_the_files_layout_and_a_program_the_same_maps(template):
    given = []

    def function(maps, receiver):
        given.extend(maps)
        return enmap.enmap(maps, template.wcs)

    assert_same_matrix(measured(TINY | {"check_observer": False}, function), measured(TINY))
    returned = TINY | {"observer": {"kind": "maps", "template": "back/{sky}.fits"}}
    export(checked_run(parse_config(returned), returned_maps=False).plan)
    manifest = json.loads(Path("results/export/manifest.json").read_text())
    assert manifest["version"] == 2
    for entry in manifest["maps"]:
        sky = enmap.read_map(entry["input"])
        assert enmap.wcsutils.equal(sky.wcs, template.wcs)
        assert any(np.allclose(sky, one, atol=1e-5 * np.abs(sky).max()) for one in given)
        sky -= sky.mean(axis=-1, keepdims=True)
        sky[..., :4, :9] /= 2
        enmap.write_map(entry["output"], sky)
    expected = measured(returned)
    for observer in (
        {"kind": "python", "function": "pipeline.py:run"},
        {"kind": "command", "command": "{python} pipeline.py {manifest}"},
    ):
        is_fast = observer["kind"] == "python"
        found = measured(TINY | {"observer": observer, "check_observer": is_fast})
        assert_same_matrix(found, expected)
    assert "CAR with Fejér rings, 18 × 28 pixels of 300′" in describe_matrix(found)


def test_mistakes_of_a_pipeline_are_named():
    with pytest.raises(InputError, match="reversed along x"):
        measured(TINY, lambda maps, receiver: maps[..., ::-1])
    with pytest.raises(InputError, match="U is flipped"):
        measured(TINY, lambda maps, receiver: maps * [[[1]], [[1]], [[-1]]])
    command = {"kind": "command", "command": "{python} pipeline.py {manifest} {nside}"}
    with pytest.raises(InputError, match="but the maps are CAR"):
        measured(TINY | {"observer": command})


def test_pairs_of_maps_correct_a_stand_in_for_their_gain(template):
    for index in range(3):
        alm, ell = white_alm(np.random.default_rng(index), 30)
        for row, mode in enumerate("TEB"):
            sky = curvedsky.alm2map(np.outer(np.eye(3)[row], alm * (ell > 1)), template.copy())
            enmap.write_map(f"in/{mode}{index}.fits", sky)
            enmap.write_map(f"out/{mode}{index}.fits", 0.9 * sky)
    pairs = {"input": "in/{mode}{index}.fits", "output": "out/{mode}{index}.fits"}
    corrected, alone = measured(TINY | {"reference": pairs}), measured(TINY)
    np.testing.assert_allclose(
        corrected.values, 0.81 * alone.values, atol=1e-4 * alone.values.max()
    )


@pytest.mark.parametrize("repeats", [1, 2])
def test_the_timestream_is_a_plain_least_squares_fit(monkeypatch, repeats):
    """Twice the polynomial is the same filter, by way of the chain. The scan leaves the map."""
    shape, wcs = enmap.fullsky_geometry(res=np.pi / 36)
    whole = Experiment(parse_config(TINY | {"geometry": {"resolution": 300}}), Path()).config.grid

    def pixel(_, *sights):
        y, x = utils.nint(enmap.sky2pix(shape, wcs, utils.rect2ang(sights)[::-1]))
        return whole.numbers[y, x % shape[1]]

    monkeypatch.setattr(plain, "hp", SimpleNamespace(vec2pix=pixel, npix2nside=int))
    flight = FLIGHT | {"ra": [-40, 30], "sweeps": 40, "detectors": 4}
    observer = {"flight": flight, "filters": [{"kind": "polynomial", "order": 3}] * repeats}
    patch = {"resolution": 300, "ra": [-20, 20], "dec": [-45, -25]}
    config = parse_config(TINY | {"geometry": patch, "observer": observer})
    experiment, sky = Experiment(config, Path()), np.random.default_rng(0).normal(size=(3, 36 * 72))
    skies, pixels = MapSkies(sky[None], car=config.grid), experiment.pixels
    found = experiment.observer(config.receivers[0]).observe(skies, pixels)[..., 0]
    expected = plain.reobserve(FlightScan(Flight(**flight), "a"), sky, order=3)[:, pixels]
    assert expected.any(axis=0).mean() > 0.5
    np.testing.assert_allclose(found.T, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.thorough
def test_a_thinned_flight_with_its_hits_makes_every_product():
    patch = {"resolution": 225, "ra": [0, 100], "dec": [-70, 0], "rings": "cc"}
    settings = ON_CAR | {"geometry": patch, "mask": {"ra": [18, 80], "hits": "observer"}}
    settings |= {"observer": {"flight": FLIGHT, "thin": 2}, "data": {"simulate": {"noise": 1}}}
    settings |= {"realizations": 8, "interp": {"exact_below": 0}, "control_variate": True}
    settings |= {"bins": [16, 26, 36], "buffer": 8}
    run = build(Path(), settings | {"jobs": {"columns": 50, "receivers": "all"}})
    found = modemix.read_bandpowers(run.bandpowers.output())
    pulls = (found.cl - found.bins.average(modemix.lcdm())) / found.total_error
    assert np.abs(pulls).max() < 4
    before, after = pictures_of(run.plan, run.first_check.picture).sky
    assert 0.1 < np.corrcoef(before[:, 1], after[:, 1])[0, 1] < 0.99
    assert matrix_of(run).info["config"]["nside"] is None


def test_simulated_noise_has_its_depth_at_any_declination(template):
    grid = parse_config(TINY).grid
    row, rng = grid.numbers[0], np.random.default_rng(0)
    inverses = np.broadcast_to(np.eye(3), (1, len(row), 3, 3))
    noise = split_noise(inverses, 7, grid, rng, 1000, areas=as_grid(grid).relative_areas(row))
    side = np.sqrt(template.pixsizemap()[0, 0]) / utils.arcmin
    assert noise.std() * side == pytest.approx(7, rel=4 / np.sqrt(2 * noise.size))


def test_a_template_gets_the_receivers_beam():
    whole = enmap.zeros(*enmap.fullsky_geometry(res=np.pi / 36))
    alm, ell = white_alm(np.random.default_rng(0), 30)
    enmap.write_map("map.fits", curvedsky.alm2map(alm, whole))
    for index in range(4):
        shutil.copy("map.fits", f"split{index}.fits")
    data = {"splits": {"150": "split*.fits"}, "template": "map.fits"}
    config = parse_config(TINY | {"data": data, "receivers": [{"name": "a", "fwhm": 200}]})
    sky = DataMaps(Experiment(config, Path())).template(config.receivers[0])
    expected = curvedsky.alm2map(alm * hp.gauss_beam(200 * utils.arcmin, 30)[ell], whole)
    np.testing.assert_allclose(sky.maps[0, 0][config.grid.numbers], expected, atol=1e-8)


def test_the_total_variance_is_knoxs_for_noise_that_is_white_on_the_sphere():
    """So a pixel's variance is the inverse of its area, which falls 23-fold toward the poles."""
    rng, splits, simulations, depth = np.random.default_rng(0), 4, 12, np.array([3, 0.02, 0.02])
    shape, wcs = enmap.fullsky_geometry(res=np.pi / 36)
    sigma = depth[:, None, None] / np.sqrt(enmap.pixsizemap(shape, wcs))
    cl = modemix.lcdm()[:, :18] * [[1], [1], [1], [0], [0], [0]]
    alm, ell = white_alm(rng, 17, 3)
    sky = curvedsky.alm2map(alm * np.sqrt(cl[:3, ell] / 2), enmap.zeros((3, *shape), wcs))
    for folder, split in np.ndindex(simulations + 1, splits):
        maps = sky * (folder == 0) + sigma * rng.normal(size=sky.shape)
        enmap.write_map(
            f"{'noise' * bool(folder)}{folder}/{split}.fits", maps, extra={"BUNIT": "uK"}
        )
    data = {"splits": {"150": "0/*"}, "noise_simulations": {"150": "noise{simulation}/*.fits"}}
    settings = TINY | {"geometry": "0/0.fits", "data": data, "pixel_window": False, "lmax": 17}
    settings |= {"bins": [6, 12, 18], "matrices": "full", "receivers": [{"name": "a"}]}
    run = build(Path(), settings | {"sampling": "stratified", "realizations": 2})
    found = modemix.read_bandpowers(run.bandpowers.output())

    noise = depth[:, None] ** 2 / splits
    power = cl[:3] ** 2 + 2 * cl[:3] * noise + noise**2 * splits / (splits - 1)
    variance = 2 * power / (2 * np.arange(18) + 1) @ found.bins.operator(18).T ** 2
    error = np.sqrt(2 / (np.diff(np.square(found.bins.edges)) * (splits - 1) * simulations))
    assert (np.abs(found.noise[0, :3] / noise - 1) < 3.5 * error).all()
    # As on HEALPix: the number of modes is measured too, and the sky's part is from 8,000 pairs.
    ratio = found.total_error[0, :3] ** 2 / variance
    assert (np.abs(ratio - 1) < 3.5 * np.hypot(2.5 * error, 0.02)).all()
