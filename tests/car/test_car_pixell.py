"""CAR skies, pixels and files against the real pixell."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from namaster_car import GRIDS, geometry, white_alm
from pixell import curvedsky, enmap, utils

from modemix import InputError, read_map, read_spectra
from modemix.cli import main
from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.files.maps.car import header_of
from modemix.files.maps.sky import load_map
from modemix.files.maps.weights import read_weight_map
from modemix.files.maps.writing import write_map
from modemix.grids import as_grid
from modemix.observe.interface import whole_maps
from modemix.observe.timestream.pointing import point
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws
from modemix.spectra import MIXED

STEPS = 36
WHOLE = {f"whole {variant}": (variant, (0, 1), (0, 1)) for variant in ("fejer1", "cc")}
each_grid = pytest.mark.parametrize("grid", GRIDS | WHOLE)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(grid="fejer", name="map.fits", planes=(3,), **cards):
    shape, wcs = geometry(STEPS, *(GRIDS | WHOLE)[grid])
    maps = enmap.enmap(np.random.default_rng(0).normal(size=(*planes, *shape)), wcs)
    enmap.write_map(name, maps, extra=cards)
    return maps


def experiment_on(grid="map.fits", **settings):
    plain = {"geometry": grid, "bins": [2, 12], "mask": "full_sky", "observer": "identity"}
    return Experiment(parse_config(plain | settings), Path())


def our_sky(experiment, alm, lmax):
    ones, multipoles = np.ones((3, lmax + 1)), Multipoles(0, lmax + 1)
    draws = Draws("sky", multipoles, range(1), ones, lambda: alm[..., None].astype(np.complex64))
    return next(whole_maps(DrawnSkies(experiment.sky_grid, [draws], MIXED, ones)))[1][0]


@each_grid
def test_skies_are_pixells_alm2map(grid):
    maps, (alm, ell) = saved(grid), white_alm(np.random.default_rng(1), STEPS, 3)
    expected = curvedsky.alm2map(alm * (ell >= 2), maps)
    found = our_sky(experiment_on(pixel_window=False), alm * (ell >= 2), STEPS)
    assert np.abs(found - expected).max() < 1e-5 * expected.std()


def test_the_pixel_window_is_the_mean_over_each_pixel():
    """Of pixell's map on pixels 15 times finer, whose own window is 1/225 of the effect."""
    maps, (alm, ell) = saved("whole fejer1"), white_alm(np.random.default_rng(1), STEPS // 2, 3)
    alm, fine = alm * (ell >= 2), enmap.upgrade(maps, 15)
    areas = np.cos(fine.posmap()[0])
    sky = curvedsky.alm2map(alm, fine, method="cyl")
    expected = enmap.downgrade(sky * areas, 15) / enmap.downgrade(areas, 15)
    effect = np.abs(curvedsky.alm2map(alm, maps) - expected).max()
    assert np.abs(our_sky(experiment_on(), alm, STEPS // 2) - expected).max() < effect / 150


@pytest.mark.parametrize("grid", WHOLE)
def test_anafast_gives_a_whole_sky_its_own_spectra(grid):
    lmax = STEPS // 2 - 1
    alm, ell = white_alm(np.random.default_rng(2), lmax, 3)
    enmap.write_map("map.fits", curvedsky.alm2map(alm * (ell >= 2), saved(grid)))
    flags = f"--estimator anafast --mask full_sky --lmax {lmax} -o cl.txt"
    assert main(["estimate", "map.fits", *flags.split()]) == 0
    expected = [curvedsky.alm2cl(one)[2:] for one in alm]
    np.testing.assert_allclose(read_spectra("cl.txt")[1][:3, 2:], expected, rtol=1e-6)


@each_grid
@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
def test_files_pass_both_ways_unchanged(grid, name):
    maps = saved(grid, name)
    np.testing.assert_array_equal(read_map(name), maps)
    write_map("ours.fits", read_map(name), dtype=np.float64, grid=load_map(name).grid)
    theirs, back = enmap.read_map(name), enmap.read_map("ours.fits")
    np.testing.assert_array_equal(back, maps)
    assert dict(back.wcs.to_header()) == dict(theirs.wcs.to_header())


@pytest.mark.parametrize(
    ("cards", "sign"),
    [
        ({"POLCCONV": "COSMO", "CTYPE3": "STOKES"}, 1),
        ({"POLCCONV": "IAU", "CTYPE3": "STOKES"}, -1),
        ({"POLCCONV": "IAU"}, -1),
        ({"CTYPE3": "STOKES"}, -1),
    ],
)
def test_the_sign_of_u(cards, sign):
    maps = saved(**cards, CRVAL3=1, CRPIX3=1, CDELT3=1)
    np.testing.assert_array_equal(read_map("map.fits"), maps * [[[1]], [[1]], [[sign]]])
    np.testing.assert_array_equal(read_map("map.fits", convention="cosmo"), maps)


def test_planes_units_gaps_and_compression():
    maps = saved(planes=(2, 3), BUNIT="K_CMB")
    with pytest.raises(InputError, match=r"map.fits: its shape is \(2, 3,"):
        read_map("map.fits")
    sky = load_map("map.fits", column=[4, 5, 6])
    np.testing.assert_array_equal(as_grid(sky.grid).as_stored(sky.in_microkelvin()), 1e6 * maps[1])
    values = np.array(maps[0, 0])
    values[3] = np.nan
    packed = fits.CompImageHDU(
        values, maps.wcs.to_header(), compression_type="GZIP_1", quantize_level=0
    )
    packed.writeto("packed.fits")
    np.testing.assert_array_equal(read_map("packed.fits")[0], np.nan_to_num(values))


@pytest.mark.parametrize("planes", [(3,), (3, 3)])
def test_a_mapmakers_weights(planes):
    maps = saved(planes=planes)
    weights = maps**2 if len(planes) == 1 else np.einsum("ij...,kj...->ik...", maps, maps)
    enmap.write_map("a_weights.fits", enmap.enmap(weights, maps.wcs))
    grid = experiment_on().config.grid
    found = read_weight_map("a_weights.fits", grid, grid.numbers.ravel())[0]
    expected = weights if len(planes) == 2 else np.eye(3)[..., None, None] * weights
    np.testing.assert_array_equal(found.T.reshape(expected.shape), expected)


@given(
    resolution=st.sampled_from([240, 300, 400]),
    rings=st.sampled_from(["fejer", "cc"]),
    ra=st.integers(-400, 400),
    width=st.integers(20, 360),
    dec=st.integers(-90, 30),
)
def test_pixels_lie_where_pixell_puts_them(resolution, rings, ra, width, dec):
    """For a patch, its pixels' centres, and the pixel of each sample of a scan."""
    patch = {"resolution": resolution, "rings": rings, "ra": [ra, ra + width]}
    grid = experiment_on(patch | {"dec": [dec, dec + 60]}).config.grid
    wcs, pixels = enmap.wcsutils.WCS(header_of(grid, "C")), as_grid(grid).all_pixels
    lat, lon = enmap.posmap(grid.shape, wcs, safe=False).reshape(2, -1)[
        :, as_grid(grid).places(pixels)
    ]
    np.testing.assert_allclose(
        as_grid(grid).directions(pixels), utils.ang2rect([lon, lat]).T, atol=1e-9
    )
    assert 0 <= np.degrees(lat.min()) - dec + 1e-6 < resolution / 60
    assert ((np.degrees(lon) - ra + 1e-6) % 360 < width + 2e-6).all()
    variant = {"fejer": "fejer1", "cc": "cc"}[rings]
    shape, whole = enmap.fullsky_geometry(res=resolution * utils.arcmin, variant=variant)

    quats = np.random.default_rng(width).normal(size=(4, 500))
    x, y, z, w = quats = quats / np.linalg.norm(quats, axis=0)
    sights = np.array([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)])
    row, column = utils.nint(enmap.sky2pix(shape, whole, utils.rect2ang(sights)[::-1]))
    expected = utils.ang2rect(enmap.pix2sky(shape, whole, [row, column], safe=False)[::-1]).T
    found, frame = np.empty(500, np.int32), np.vstack([quats, np.ones((2, 500))])
    point(grid, frame, np.array([0.0, 0, 0, 1]), 0.0, 1.0, found, *np.empty((2, 500)))
    np.testing.assert_array_equal(found, as_grid(grid).pixels_at(sights.T))
    np.testing.assert_allclose(as_grid(grid).directions(found), expected, atol=1e-9)


@pytest.mark.parametrize("grid", GRIDS)
def test_a_tapered_box_across_ra_zero(grid):
    maps, box = saved(grid), {"ra": [331, 41], "dec": [-56, -4], "apodize": 15, "taper": "C2"}
    settings = {"geometry": "map.fits", "mask": box, "bins": [2, 12]}
    Path("config.yaml").write_text(json.dumps(settings))
    assert main(["mask", "-o", "mask.fits"]) == 0
    dec, ra = maps.posmap(safe=False).reshape(2, -1)
    inside = ((np.degrees(ra) - 331) % 360 < 70) & (np.abs(np.degrees(dec) + 30) < 26)
    points = utils.ang2rect([ra, dec]).T
    chords = np.linalg.norm(points[:, None] - points[~inside], axis=2).min(axis=1)
    x = np.minimum(chords / (2 * np.sin(np.radians(7.5))), 1)
    found = enmap.read_map("mask.fits")
    np.testing.assert_allclose(np.ravel(found), (1 - np.cos(np.pi * x)) / 2, atol=1e-9)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "projection is TAN"),
        ({"CTYPE1": "RA---CEA", "CTYPE2": "DEC--CEA"}, "projection is CEA"),
        ({"CTYPE1": "DEC--CAR", "CTYPE2": "RA---CAR"}, "its axes are DEC"),
        ({"CRVAL2": -30.0}, "CRVAL2 is -30"),
        ({"PC1_2": 0.1}, "PC1_2 is 0.1"),
        ({"CDELT2": 4.9}, "do not divide the sphere"),
        ({"CRPIX2": 15.25}, "neither Fejér"),
        ({"CRPIX2": 30.5}, "beyond a pole"),
        ({"CDELT1": -20.0}, "more than once around"),
        ({"CDELT1": "five"}, "CDELT1 is five"),
    ],
)
def test_other_projections_are_refused_by_name(cards, message):
    saved(**cards)
    with pytest.raises(InputError, match=f"map.fits: .*{message}"):
        read_map("map.fits")
    with pytest.raises(InputError, match=f"geometry: map.fits: .*{message}"):
        experiment_on()


def test_files_on_the_lattice_are_cropped_and_padded_and_others_refused():
    maps = np.abs(saved()[0])
    enmap.write_map("flipped.fits", maps[::-1, ::-1])
    grid = experiment_on().config.grid
    np.testing.assert_array_equal(
        as_grid(grid).as_stored(experiment_on(mask="flipped.fits").weights[0]), maps
    )
    enmap.write_map("cut.fits", maps[:, 1:])
    enmap.write_map("moved.fits", enmap.enmap(maps, maps[:, 1:].wcs))
    enmap.write_map("cc.fits", np.abs(saved("cc, from the north to a pole", "cc.fits", ())))
    write_map("healpix.fits", np.ones(192))
    for name, expected in {"cut": np.s_[:, 1:], "moved": np.s_[:, :-1]}.items():
        found = as_grid(grid).as_stored(experiment_on(mask=f"{name}.fits").weights[0])
        np.testing.assert_array_equal(found[:, 1:], maps[expected], "it is on the same lattice")
        assert not found[:, 0].any()
    for name in ("cc", "healpix"):
        with pytest.raises(InputError, match=f"{name}.fits: it is .* geometry is CAR with Fejér"):
            experiment_on(mask=f"{name}.fits").weights.any()
    with pytest.raises(InputError, match=r"cut.fits: it is CAR .* HEALPix of nside 16"):
        experiment_on(None, nside=16, mask="cut.fits").weights.any()
    with pytest.raises(InputError, match=r"geometry: healpix.fits is not a CAR map"):
        experiment_on("healpix.fits")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nside": 16}, "geometry: nside is given too"),
        ({"lmax": 37}, "lmax: this geometry ends at ℓ = 36"),
        ({"frame": "galactic"}, "frame: it is galactic, but the geometry's axes are equatorial"),
        ({"estimator": "spice"}, "estimator.kind: the geometry is CAR.*kind: polspice"),
        ({"observer": {"kind": "matrix", "path": "a.npz"}}, "observer.kind: the geometry is CAR"),
        ({"reference": {"observer": {"kind": "matrix", "path": "a"}}}, "reference.observer.kind"),
        ({"geometry": {"resolution": 7}}, "geometry.resolution: 7′ does not divide"),
        ({"geometry": {"resolution": 0.5}}, "finer than the limit"),
        ({"geometry": {"ra": [0, 90]}}, "geometry: give a CAR map's file, or a resolution"),
        ({"geometry": {"resolution": 300, "dec": [0, 4]}}, "under two pixels"),
        ({"geometry": "absent.fits"}, "geometry: there is no file"),
        ({"mask": {"ra": [170, 190]}}, "mask: .* holds no pixel of the geometry"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    saved()
    with pytest.raises(InputError, match=message):
        experiment_on(**settings).weights.any()
