"""One bandpass in every unit and form, and files that must be refused."""

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import ROOT

from modemix import InputError
from modemix.files.tables.bandpasses import read_bandpass
from modemix.files.tables.focal_planes import read_focal_plane
from modemix.sky.bandpass import Bandpass, to_cmb
from modemix.sky.models import Dust, Synchrotron

MODEL = ROOT / "tests/data/bandpasses/model.fits"
SHARES = np.linspace(0.7, 1.3, 41)
GHZ, SHAPE = 353 * SHARES, np.exp(-(((SHARES - 1) / 0.15) ** 4))


def write(folder, *columns, header="", **keys):
    np.savetxt(path := folder / "band.txt", np.array(columns).T, header=header, **keys)
    return path


def assert_is(found, ghz=GHZ, shape=SHAPE):
    np.testing.assert_allclose(found, [ghz, shape / shape.max()], rtol=1e-9)


@pytest.mark.parametrize(
    ("unit", "name", "header"),
    [
        ("Hz", "Hz", "FREQ_HZ RESPONSE"),
        ("MHz", "MHz", "nu (MHz), weight"),
        ("THz", "THz", "The 353 GHz band\nColumn 1 = frequency in THz"),
        ("1/cm", "cm^-1", "Wavenumber [cm⁻¹]  Transmission"),
        ("mm", "mm", "lambda[mm] T"),
        ("um", "um", "wavelength (μm); transmission"),
    ],
)
def test_another_unit_is_converted_if_it_is_stated_and_else_refused(tmp_path, unit, name, header):
    axis = (GHZ * u.GHz).to_value(unit, u.spectral())
    assert_is(read_bandpass(write(tmp_path, axis, 7 * SHAPE, header=header, encoding="utf-8"), 353))
    bare = write(tmp_path, axis, SHAPE)
    assert_is(read_bandpass(bare, 353, units=name.upper()))
    for nominal in (353, None):
        with pytest.raises(InputError, match="in no stated unit") as refusal:
            read_bandpass(bare, nominal)
        assert name in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
def test_encodings_separators_and_the_order_of_columns_do_not_matter(tmp_path, encoding, delimiter):
    header = delimiter.join(["TRANSMISSION", "Error ±", "Frequency"])
    keys = {"delimiter": delimiter, "encoding": encoding, "comments": ""}
    assert_is(read_bandpass(write(tmp_path, SHAPE, SHAPE, GHZ, header=header, **keys), 353))


def test_a_first_column_that_only_counts_the_rows_needs_no_name(tmp_path):
    path = write(tmp_path, np.arange(41), GHZ, SHAPE, header="frequency response", comments="")
    assert_is(read_bandpass(path, 353))


def test_plancks_instrument_model_gives_each_band_in_its_own_convention():
    assert_is(read_bandpass(MODEL, 143), 143 * SHARES)
    assert_is(read_bandpass(MODEL, 30), 30 * SHARES, SHAPE / SHARES**2)
    assert_is(read_bandpass(MODEL, 148, extension="bandpass_f150"), 150 * SHARES)
    with pytest.raises(InputError, match="Set extension to one of BANDPASS_030, BANDPASS_F143"):
        read_bandpass(MODEL, 353)


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ((GHZ / 2, SHAPE), "GHz T", "centred on 176.5 GHz, and the receiver is at 353"),
        ((GHZ, 10 * np.log10(SHAPE)), "", "not in dB"),
        ((GHZ, SHAPE, SHAPE[::-1]), "", "which of the columns 2, 3"),
        ((GHZ,), "", "no column of transmission"),
        ((GHZ.round(-2), SHAPE), "", "each given once"),
        (([299, 300, 400, 401], [0, 1, 1, 0]), "", "100 GHz apart"),
        ((GHZ, SHAPE), "Measured with a Rayleigh-Jeans source", "response: rj"),
        ((GHZ, np.where(GHZ > 300, SHAPE, np.nan)), "", "NaN"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, columns, header, message):
    with pytest.raises(InputError, match=message):
        read_bandpass(write(tmp_path, *columns, header=header), 353)


def test_a_bad_first_row_does_not_pass_for_a_title(tmp_path):
    with pytest.raises(InputError, match="starts with no frequency"):
        read_bandpass(write(tmp_path, GHZ, SHAPE, header="n/a 0.5", comments=""), 353)


@pytest.mark.parametrize("ghz", [23, 545])
def test_units_are_converted_as_astropy_does(ghz):
    def in_cmb(radiance, nu):
        return radiance.to_value(u.uK, u.thermodynamic_temperature(nu * u.GHz, 2.7255 * u.K))

    def one_rj(nu):
        return (1 * u.uK).to(u.MJy / u.sr, u.brightness_temperature(nu * u.GHz))

    assert to_cmb("uK_RJ", ghz) == pytest.approx(in_cmb(one_rj(ghz), ghz), rel=1e-7)
    assert to_cmb("MJy/sr", ghz) == pytest.approx(in_cmb(1 * u.MJy / u.sr, ghz), rel=1e-7)
    nu, band = ghz * SHARES, Bandpass(ghz * SHARES, SHAPE, ghz)
    cmb = SHAPE @ (1 / in_cmb(1 * u.MJy / u.sr, nu))
    assert band.to_cmb("uK_RJ") == pytest.approx(SHAPE @ one_rj(nu).value / cmb, rel=1e-7)
    assert band.to_cmb("MJy/sr") == pytest.approx(SHAPE @ (1 / SHARES) / cmb, rel=1e-7)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(20, 500), st.floats(0.1, 10), st.booleans()), min_size=2))
def test_a_coadded_band_sees_the_weighted_mean_of_what_its_receivers_see(receivers):
    each = [
        Bandpass(f * SHARES, f * SHAPE, f) if wide else Bandpass.of(f) for f, _, wide in receivers
    ]
    both = Bandpass.coadded(each, weights := [weight for _, weight, _ in receivers])
    for one in (Dust(), Synchrotron()):
        assert one.scale(both) == pytest.approx(
            np.average([*map(one.scale, each)], weights=weights)
        )


def test_only_wings_that_add_nothing_are_left_off():
    nu = np.arange(1.0, 20000)
    for floor, longest in ((1e-18, 100), (1e-7, 20000)):
        shape = np.exp(-(((nu - 100) / 15) ** 4)) + floor
        kept, whole = Bandpass.measured(nu, shape, 100), Bandpass(nu, shape, 100)
        assert len(kept.frequencies) < longest
        for one in (Dust(), Synchrotron()):
            assert one.scale(kept) == pytest.approx(one.scale(whole), rel=1e-6)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A"])
def test_a_row_that_starts_with_a_spreadsheets_error_is_no_comment(tmp_path, cell):
    (path := tmp_path / "table.csv").write_text(f"GHz,T\n{cell},0.5\n149,1\n150,1\n151,1\n")
    with pytest.raises(InputError, match=r"line 2|row 1"):
        read_bandpass(path, 150)
    path.write_text(f"xi,eta,gamma\n0,0,90\n{cell},0,45\n")
    with pytest.raises(InputError, match=r"line 3|detector 2"):
        read_focal_plane(path)
