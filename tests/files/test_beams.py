import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from modemix.files.tables.beams import beam_lmax, read_beam

ELL = np.arange(61)
T, P = (np.exp(-ELL * (ELL + 1) / width) for width in (2000, 1000))


@pytest.mark.parametrize(
    ("columns", "header", "expected"),
    [
        ([T], "", [T, T]),
        ([T, P], "T P", [T, P]),
        ([ELL, T], "", [T, T]),
        ([ELL, T, P], "l T P", [T, P]),
        ([ELL, T, 0.01 * T], "l B_l error", [T, T]),
        ([P, ELL, T], "B_E ell B_T", [T, P]),
        ([np.ones(61)], "", np.ones((2, 61))),
    ],
)
def test_text(tmp_path, columns, header, expected):
    np.savetxt(tmp_path / "beam.txt", np.transpose(columns), header=header)
    np.testing.assert_array_equal(read_beam(tmp_path / "beam.txt", 50), np.array(expected)[:, :51])


def test_a_table_from_the_quadrupole(saved):
    assert read_beam(saved("2 0.9\n3 0.8\n"), 3)[1].tolist() == [0.9, 0.9, 0.9, 0.8]


def test_fits_table(tmp_path):
    hp.write_cl(tmp_path / "beam.fits", [T, P, P, T], dtype=np.float64)
    np.testing.assert_array_equal(read_beam(tmp_path / "beam.fits", 60), [T, P])


def test_real_healpix_beam(healpy_data):
    path = healpy_data / "test" / "data" / "gaussbeam_10arcmin_lmax512_pol.fits"
    expected = hp.gauss_beam(np.radians(10 / 60), 512, pol=True).T[:2]
    np.testing.assert_allclose(read_beam(path, 512), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1\n1 1\n2 1\n3 .9\n", "too short, it ends at ℓ = 3"),
        ("0 1\n2 1\n4 .9\n6 .8\n", "gap"),
        ("2 1\n3 nan\n4 .9\n", "NaN.* at ℓ = 3"),
        ("l,T,P\n2,1,\n3,1,\n4,1,\n", "P is empty"),
    ],
)
def test_bad_beams(saved, refused, text, cause):
    refused(cause, read_beam, saved(text), 4)


OTHER = np.exp(-ELL * (ELL + 1) / 1300)
WMAP = """Beam Transfer Function (amplitude) for differencing assembly W1.
The window function is its square, b_l^2.
Column 1 = multipole moment l
Column 2 = transfer function, normalized to 1.0 at l=1
Column 3 = fractional error"""


@pytest.fixture
def table(tmp_path):
    def write(header, *columns):
        np.savetxt(tmp_path / "beam.txt", np.transpose(columns), header=header, encoding="utf-8")
        return tmp_path / "beam.txt"

    return write


@pytest.mark.parametrize(
    ("header", "columns", "expected"),
    [
        *(
            (f"ell {name}", [T**2], [T, T])
            for name in [
                "B_l^2",
                "W_l",
                "Bl2",
                "bl**2",
                "B(l)^2",
                "|b_l|^2",
                "B_ℓ²",
                "b_l_squared",
                "wl",
                "w_ell",
                "B2",
                "beam_sq",
            ]
        ),
        *((f"ell {name}", [T], [T, T]) for name in ("B_l", "beam", "b_ell", "B", "150GHz", "PA2")),
        ("ell B_l W_l", [T, T**2], [T, T]),
        ("ell W_l B_l", [T**2, T], [T, T]),
        ("ell error B_l", [0.9 * T, T], [T, T]),
        ("ell W_T W_P", [T**2, OTHER**2], [T, OTHER]),
        ("ell bl_T bl_pol wl_T wl_pol", [T, OTHER, T**2, OTHER**2], [T, OTHER]),
        ("ell T E B", [T, OTHER, OTHER], [T, OTHER]),
        ("ell B_l B_pol", [T, OTHER], [T, OTHER]),
        ("ell,B L^2", [T**2], [T, T]),
        ("squared beam", [T**2], [T, T]),
        ("Window function W_l = B_l^2", [T**2], [T, T]),
        ("The beam, squared\nell beam", [T**2], [T, T]),
        ("Beam window function B_l", [T], [T, T]),
        ("Beam, not squared, without the pixel window", [T], [T, T]),
        ("Use as C_l(map) = B_l^2 C_l(sky)", [T], [T, T]),
        ("B_l from the radial profile of Jupiter", [T], [T, T]),
        (WMAP, [T, 0.01 + 0 * T], [T, T]),
        ("", [T, 0.01 * T, -0.002 * T], [T, T]),
    ],
)
def test_labels_are_read(table, header, columns, expected):
    np.testing.assert_allclose(read_beam(table(header, ELL, *columns), 60), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("header", "columns", "advice", "settings", "expected"),
    [
        ("ell 150GHz 90GHz", [T, OTHER], "Set column to", {"column": "90ghz"}, [OTHER, OTHER]),
        ("ell B_150 W_90", [T, OTHER**2], "Set column to", {"column": 3}, [OTHER, OTHER]),
        ("ell B_T_90 B_T_150", [T, OTHER], "Set column to", {"column": 2}, [T, T]),
        ("", [T, OTHER], "Set column to", {"column": "2"}, [T, T]),
        ("", [T, P], "set polarization_column", {"column": 2, "polarization_column": 3}, [T, P]),
        ("ell T_90 P_90 T_150 P_150", [T, P, OTHER, T], "Set column", {"column": 4}, [OTHER, T]),
        ("ell T_90 P_150", [T, P], "Set polarization_column", {"polarization_column": 2}, [T, T]),
        ("ell T other", [T, P], "Set polarization_column", {"polarization_column": 3}, [T, P]),
        ("ell window", [T**2], "Set quantity to", {"quantity": "wl"}, [T, T]),
        ("Beam window function", [T], "Set quantity to", {"quantity": "bl"}, [T, T]),
        ("Squared beam\nell B_l", [T**2], "Set quantity to", {"quantity": "B_l^2"}, [T, T]),
        ("ell W_l", [T - 0.2], "Set quantity to bl", {"quantity": "bl"}, [T - 0.2, T - 0.2]),
    ],
)
def test_the_advice_works(table, refused, header, columns, advice, settings, expected):
    path = table(header, ELL, *columns)
    refused(advice, read_beam, path, 60)
    np.testing.assert_allclose(read_beam(path, 60, **settings), expected, rtol=1e-14)
    assert beam_lmax(path) == 60


@pytest.mark.parametrize(
    "setting", [{"column": 1}, {"column": 0}, {"polarization_column": "E"}, {"quantity": "dl"}]
)
def test_bad_settings(table, refused, setting):
    refused(next(iter(setting)), read_beam, table("ell B_l", ELL, T), 60, **setting)


@pytest.mark.parametrize(
    ("header", "angle"),
    [("theta_deg B", ELL / 20), ("", ELL / 20), ("r[arcmin] B", ELL), ("Radial profile", ELL)],
)
def test_radial_profiles(table, refused, header, angle):
    refused("radial profile", read_beam, table(header, angle, T), 50)
    refused("radial profile", read_beam, table(header, angle, T), 50, column=2, quantity="bl")


def test_healpys_polarized_gaussian_needs_no_names(table):
    beams = hp.gauss_beam(0.05, 60, pol=True).T
    np.testing.assert_array_equal(read_beam(table("", *beams), 60), beams[:2])


def test_plancks_beam_matrices(tmp_path):
    parts = [fits.PrimaryHDU()]
    for name, beam in (("TT", T), ("EE", OTHER), ("BB", P)):
        columns = [
            fits.Column(f"{name}_2_{to}", "61D", array=[beam**2 * (1 if to == name else 1e-4)])
            for to in ("TT", "EE", "BB", "TE")
        ]
        parts.append(fits.BinTableHDU.from_columns(columns, name=name))
    fits.HDUList(parts).writeto(tmp_path / "matrix.fits")
    np.testing.assert_allclose(read_beam(tmp_path / "matrix.fits", 60), [T, OTHER], rtol=1e-14)


def test_a_healpix_window_function_is_not_squared(tmp_path):
    columns = [fits.Column("TEMPERATURE", "D", array=T)]
    part = fits.BinTableHDU.from_columns(columns, name="WINDOW FUNCTION")
    part.header.add_comment("To be applied as C_map(l) = C_sky(l) * B(l)^2")
    part.writeto(tmp_path / "beam.fits")
    np.testing.assert_array_equal(read_beam(tmp_path / "beam.fits", 60), [T, T])
