"""Which columns and extensions are T, Q and U."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from modemix.files.maps.sky import load_map, read_map

IQU = np.random.default_rng(3).normal(size=(3, 192))
PIXELS = np.arange(20, 120)
CUT = IQU * np.isin(np.arange(192), PIXELS)
TITLES = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")
BEAM = fits.BinTableHDU.from_columns([fits.Column("TEMPERATURE", "D", array=np.ones(9))])


def part(title, columns, **header):
    table = fits.BinTableHDU(
        np.rec.fromarrays(list(columns.values()), names=list(columns)), name=title
    )
    table.header.update({"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 4} | header)
    return table


def cut_sky(title, values, **header):
    ones = np.ones(len(PIXELS))
    columns = {"PIXEL": PIXELS, "SIGNAL": values[PIXELS], "N_OBS": ones, "SERROR": ones}
    return part(title, columns, **header)


@pytest.fixture(params=["map.fits", "map.fits.gz"])
def written(request, tmp_path):
    def write(*parts):
        fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / request.param, overwrite=True)
        return tmp_path / request.param

    return write


@pytest.mark.parametrize("titles", [TITLES, "IQU", [None] * 3, ["SKY_OBSERVATION"] * 3])
def test_a_cut_sky_in_three_extensions(written, titles):
    sky = load_map(written(*map(cut_sky, titles, IQU), BEAM))
    np.testing.assert_array_equal(sky.values, CUT)
    assert sky.polarized
    assert sky.seen.sum() == len(PIXELS)


def test_each_extension_keeps_its_own_header(written):
    u = part(
        "U",
        {"T": -1e3 * hp.reorder(IQU[2], r2n=True)},
        ORDERING="NESTED",
        POLCCONV="IAU",
        TUNIT1="uK",
    )
    t, q = (part(name, {"T": row}, TUNIT1="mK") for name, row in zip("TQ", IQU, strict=False))
    noise = part("NOISE_COV", dict(zip("IQU", 9 * IQU, strict=True)))
    sky = load_map(written(noise, u, BEAM, t, q))
    np.testing.assert_allclose(sky.in_microkelvin(), 1e3 * IQU, rtol=1e-14)


def test_polarization_in_a_second_extension(written):
    path = written(part(None, {"I": IQU[0]}), part(None, {"Q": IQU[1], "U": IQU[2]}))
    np.testing.assert_array_equal(read_map(path), IQU)


def test_other_extensions_are_passed_over(written):
    covariance = part(None, dict(zip(("QQ", "QU", "UU"), IQU, strict=True)))
    sky = load_map(written(part(None, {"I": IQU[0]}), covariance, BEAM))
    np.testing.assert_array_equal(sky.values, IQU * [[1], [0], [0]])
    assert not sky.polarized


def test_extensions_that_may_be_bands(written, refused):
    path = written(*map(cut_sky, ("F090", "F150", "F220"), IQU))
    refused(r"6 \(SIGNAL\).*Set column", read_map, path)
    refused("several columns", read_map, path, column="SIGNAL")
    np.testing.assert_array_equal(read_map(path, column="f150")[0], CUT[1])
    np.testing.assert_array_equal(read_map(path, column=[2, 6, 10]), CUT)


def test_lost_or_unequal_extensions(written, saved, refused):
    t, q, u = map(cut_sky, TITLES, IQU)
    refused("2 extensions", read_map, written(t, q))
    refused("differ in NSIDE", read_map, written(t, q, cut_sky("U", IQU[2], NSIDE=8)))
    path = written(t, q, u)
    for lost in (4000, 7000):
        refused(
            "cut off",
            read_map,
            saved(path.read_bytes()[: -lost // (1 + 20 * (path.suffix == ".gz"))]),
        )


@pytest.mark.parametrize("column", ["b,c,d", "2, 3, 4", ["B", 3, "4"], (2, 3, 4)])
def test_columns_may_be_chosen(written, refused, column):
    path = written(part(None, dict(zip("ABCD", [IQU[2], *IQU], strict=True))))
    refused("set column to one of them", read_map, path)
    np.testing.assert_array_equal(read_map(path, column=column), IQU)
    np.testing.assert_array_equal(read_map(path, column=3), IQU[1] * [[1], [0], [0]])


@pytest.mark.parametrize("column", [0, 1, 9, "Z", [2, 2, 3], []])
def test_bad_columns(written, refused, column):
    refused("Set column to", read_map, written(cut_sky(None, IQU[0])), column=column)


@pytest.mark.parametrize("rows", [[1, 2], [2], [0, 1, 2]])
def test_unseen_polarization_is_none(written, rows):
    maps = IQU.copy()
    maps[rows] = hp.UNSEEN
    assert not load_map(written(part(None, dict(zip("TQU", maps, strict=True))))).polarized


def test_nan_is_counted_in_the_sky_alone(written):
    maps = IQU.copy()
    maps[:, 30], maps[1, 31], maps[:, 32] = np.nan, np.nan, hp.UNSEEN
    assert load_map(written(*map(cut_sky, TITLES, maps))).nan_count == 4
    columns = {"HITS": np.full(192, np.nan)} | dict(zip("TQU", maps, strict=True))
    assert load_map(written(part(None, columns))).nan_count == 4
