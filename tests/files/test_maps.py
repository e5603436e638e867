import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from modemix import InputError
from modemix.files.maps.sky import load_map, read_map
from modemix.files.maps.writing import write_map

NSIDE, NPIX = 16, 3072
IQU = np.random.default_rng(1).normal(size=(3, NPIX)).astype(np.float32)
SEEN = np.arange(NPIX) % 7 < 3


@pytest.fixture
def written(tmp_path):
    def write(maps=IQU, *, name="a $map.fits", header=None, **options):
        path = tmp_path / name
        hp.write_map(str(path), maps, dtype=np.asarray(maps).dtype, overwrite=True, **options)
        for keyword, value in (header or {}).items():
            if value is None:
                fits.delval(path, keyword, ext=1)
            else:
                fits.setval(path, keyword, value=value, ext=1)
        return path

    return write


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("blank", ["unseen", "nan", "partial"])
@pytest.mark.parametrize("convention", ["COSMO", "IAU"])
def test_each_variant_gives_the_same_sky(written, name, nest, blank, convention):
    maps = IQU * np.float32([[1], [1], [-1 if convention == "IAU" else 1]])
    maps[:, ~SEEN] = np.nan if blank == "nan" else hp.UNSEEN
    if nest:
        maps = maps[:, hp.nest2ring(NSIDE, np.arange(NPIX))]
    header = [("POLCCONV", convention)]
    path = written(maps, name=name, nest=nest, partial=blank == "partial", extra_header=header)
    sky = load_map(path, strict=True)
    np.testing.assert_array_equal(sky.values, IQU * SEEN)
    np.testing.assert_array_equal(sky.seen, SEEN)
    assert (sky.values.dtype, sky.polarized, sky.nside) == (np.float64, True, NSIDE)


@pytest.mark.parametrize(
    ("names", "rows"),
    [
        ("TEMPERATURE", [0, None, None]),
        ("TEMPERATURE N_OBS", [0, None, None]),
        ("SIGNAL HITS SERROR", [0, None, None]),
        ("I_STOKES HITS II_COV", [0, None, None]),
        ("TEMPERATURE Q_POLARISATION U_POLARISATION N_OBS", [0, 1, 2]),
        ("HITS U Q I", [3, 2, 1]),
        ("Q_STOKES U_STOKES", [None, 0, 1]),
        ("COLUMN_0 COLUMN_1 COLUMN_2", [0, 1, 2]),
    ],
)
def test_columns_go_by_name(written, names, rows):
    maps = np.arange(1.0, len(names.split()) + 1)[:, None] * np.ones(NPIX)
    sky = load_map(written(maps, column_names=names.split()))
    assert sky.values[:, 5].tolist() == [0 if row is None else row + 1 for row in rows]
    assert sky.polarized == (rows[1] is not None)


@pytest.mark.parametrize(
    ("text", "scale"),
    [("K_CMB", 1e6), ("mK, thermodynamic", 1e3), ("muK", 1), ("uK_CMB", 1), ("unknown", 1)],
)
def test_units(written, caplog, text, scale):
    sky = load_map(written(column_units=text))
    np.testing.assert_array_equal(sky.values, IQU)
    np.testing.assert_array_equal(sky.in_microkelvin(), IQU.astype(float) * scale)
    assert ("μK is assumed" in caplog.text) == (text == "unknown")
    np.testing.assert_array_equal(sky.in_microkelvin("mk"), IQU.astype(float) * 1e3)


def test_other_units_are_not_taken_for_microkelvin(written):
    with pytest.raises(InputError, match="MJy/sr"):
        load_map(written(column_units="MJy/sr")).in_microkelvin()


def test_columns_are_brought_to_one_unit(written):
    values = read_map(written(column_units=["mK", "uK", "uK"]))
    np.testing.assert_allclose(values, IQU * [[1], [1e-3], [1e-3]])


@pytest.mark.parametrize(
    ("text", "frame"), [("GALACTIC", "G"), ("EQUATORIAL", "C"), ("E", "E"), ("unknown", None)]
)
def test_frames(written, text, frame):
    assert load_map(written(header={"COORDSYS": text})).frame == frame


def test_settings_stand_in_for_the_header(written, refused):
    path = written(hp.reorder(IQU, r2n=True), header={"ORDERING": None})
    refused("set ordering", read_map, path)
    found = read_map(path, ordering="nested", convention="iau")
    np.testing.assert_array_equal(found, IQU * [[1], [1], [-1]])


def test_infinities(written, refused):
    path = written(np.where(SEEN, IQU, np.inf))
    np.testing.assert_array_equal(read_map(path), IQU * SEEN)
    refused("infinite", load_map, path, strict=True)


def test_real_wmap_maps(healpy_data):
    paths = sorted((healpy_data / "test" / "data").glob("wmap_band*.fits"))
    assert paths
    for path in paths:
        expected = hp.read_map(path, field=(0, 1, 2))
        np.testing.assert_array_equal(read_map(path), np.where(hp.mask_bad(expected), 0, expected))


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
def test_healpy_reads_what_is_written(tmp_path, name):
    write_map(tmp_path / name, IQU, unit="mK")
    maps, cards = hp.read_map(tmp_path / name, field=None, h=True)
    np.testing.assert_array_equal(maps, IQU)
    stated = {"TUNIT3": "mK", "COORDSYS": "C", "POLCCONV": "COSMO", "ORDERING": "RING"}
    assert stated.items() <= dict(cards).items()
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"NSIDE": 32}, "3072 values.*nside 32"),
        ({"NSIDE": 2**20}, "limit of 8192"),
        ({"NSIDE": "many"}, "NSIDE is MANY"),
        ({"PIXTYPE": "CAR"}, "HEALPix"),
        ({"POLCCONV": "left"}, "Set convention"),
        ({"TTYPE3": "N_OBS"}, "Name them"),
        ({"MMXMAP": 2}, "Upgrade"),
    ],
)
def test_bad_headers(written, refused, header, cause):
    refused(cause, read_map, written(header=header))


@pytest.mark.parametrize(("pixels", "cause"), [([1, 12], "does not exist"), ([3, 3], "twice")])
def test_bad_pixel_numbers(tmp_path, refused, pixels, cause):
    table = fits.BinTableHDU(np.rec.fromarrays([pixels, [1.0, 2.0]], names="PIXEL,T"))
    table.header.update(NSIDE=1, ORDERING="RING")
    table.writeto(tmp_path / "map.fits")
    refused(cause, read_map, tmp_path / "map.fits")


def test_files_that_are_not_maps(tmp_path, saved, refused):
    fits.writeto(tmp_path / "image.fits", np.zeros((12, 16)))
    hp.write_cl(tmp_path / "cl.fits", np.ones(100))
    refused("image, not a HEALPix table", read_map, tmp_path / "image.fits")
    refused("not a HEALPix map", read_map, tmp_path / "cl.fits")
    refused("not a FITS file", read_map, saved("1 2 3\n"))
    refused("empty", read_map, saved(""))
    refused("no such file", read_map, tmp_path / "absent.fits")
    refused("folder", read_map, tmp_path)


@pytest.mark.parametrize("kept", [100, 2880, 4000, 20_000])
def test_cut_off_files(written, saved, refused, kept):
    whole = written().read_bytes()
    for content in (whole[:kept], gzip.compress(whole[:kept]), gzip.compress(whole)[:kept]):
        refused("cut off", read_map, saved(content))


def test_a_damaged_gzip_file(written, saved, refused):
    data = bytearray(gzip.compress(written().read_bytes(), compresslevel=0))
    data[20_000] ^= 1
    refused("damaged", read_map, saved(bytes(data)))


def test_an_endless_header(saved, refused):
    content = gzip.compress(b"SIMPLE  =") + gzip.compress(b" " * 2**20) * 2000
    refused("limit", read_map, saved(content))


def test_a_map_larger_than_memory(written, refused, monkeypatch):
    path = written(partial=True, header={"NSIDE": 8192})
    monkeypatch.setattr("os.sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 2**20}.get)
    refused("4 GiB of memory", read_map, path)


@pytest.mark.parametrize(("frame", "stated"), [("G", "G"), ("ecliptic", "E"), (None, None)])
def test_the_true_frame_is_written(tmp_path, frame, stated):
    write_map(tmp_path / "map.fits", IQU, frame=frame)
    assert fits.getheader(tmp_path / "map.fits", 1).get("COORDSYS") == stated


def test_the_advice_on_convention_and_units_works(written, refused):
    path = written(header={"POLCCONV": "left"}, column_units="counts")
    refused("Set convention to cosmo or iau", load_map, path)
    sky = load_map(path, convention="cosmo")
    with pytest.raises(InputError, match="set units to K, mK or uK"):
        sky.in_microkelvin()
    np.testing.assert_array_equal(sky.in_microkelvin("uK"), IQU)
