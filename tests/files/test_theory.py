import io
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from modemix import SPECTRA, read_theory

T_CMB_SQUARED = 2.7255e6**2
CLASS = """# dimensionless total lensed [l(l+1)/2pi] C_l's
# for l=2 to 300
# -> for CMB lensing (phi), these are C_l^phi-phi for the lensing potential.
#    C_l^dd (deflection) = l(l+1) C_l^phi-phi
#
# 1:l   2:TT   3:EE   4:TE   5:BB   6:phiphi"""
CLASS_AS_CAMB = "# total [l(l+1)/2pi] C_l's (units: [microK]^2)\n# 1:l 2:TT 3:EE 4:BB 5:TE 6:dd"
POLSPICE = " # nlmax, ncor, nside =      300       6     128"


def table(cl, order, header="", *, dl=True, scale=1.0, start=2, delimiter=" "):
    ell = np.arange(cl.shape[1])
    factor = scale * (ell * (ell + 1) / (2 * np.pi) if dl else 1)
    named = dict(zip(SPECTRA, cl * factor, strict=True)) | {"PP": np.full(len(ell), 1e-7)}
    text = io.StringIO()
    rows = np.transpose([ell, *(named[name] for name in order.split())])[start:]
    np.savetxt(text, rows, header=header, comments="", delimiter=delimiter)
    return text.getvalue()


def only(cl, order):
    return cl * np.isin(SPECTRA, order.split())[:, None]


SIX = "TT EE BB TE EB TB"
FOUR = "TT EE BB TE"
FORMATS = {
    "class": ("TT EE TE BB PP", CLASS, {"scale": 1 / T_CMB_SQUARED}),
    "class as camb": ("TT EE BB TE PP", CLASS_AS_CAMB, {}),
    "class, no header": ("TT EE TE BB", "", {"scale": 1 / T_CMB_SQUARED}),
    "planck": ("TT TE EE BB PP", "#    L    TT    TE    EE    BB    PP", {}),
    "planck, no header": ("TT TE EE BB PP", "", {}),
    "polspice": ("TT EE BB TE TB EB", POLSPICE, {"dl": False, "start": 0}),
    "polspice in K": ("TT EE BB TE TB EB", POLSPICE, {"dl": False, "start": 0, "scale": 1e-12}),
    "ours, no version": (SIX, "# ell " + SIX, {"dl": False, "start": 0}),
    "csv of D": ("BB TT TE EE", "ell,BB,TT,TE,EE", {"delimiter": ","}),
    "csv of C": (FOUR, '"l","tt","ee","bb","te"', {"delimiter": ",", "dl": False}),
    "tsv": ("EE BB", "ℓ\tDl EE [mK²]\tDl BB [mK²]", {"delimiter": "\t", "scale": 1e-6}),
    "latex": ("BB", r"$\ell$;$C_\ell^{BB}$ [$\mu$K$^2$]", {"delimiter": ";", "dl": False}),
    "spaced unit": ("BB", "Ell,Cl Bb [U K^2]", {"delimiter": ",", "dl": False}),
    "denial": ("BB", "# C_l in K^2, not D_l\n# l BB", {"dl": False, "scale": 1e-12}),
    "formula": ("BB", "# D_l = l(l+1)C_l/(2 pi) in muK^2\n# l BB", {}),
    "bare C": (FOUR, "", {"dl": False}),
    "bare TT": ("TT", "", {}),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_array(saved, sky, name):
    order, header, options = FORMATS[name]
    found = read_theory(saved(table(sky, order, header, **options)))
    np.testing.assert_allclose(found, only(sky, order), rtol=1e-12)


@pytest.mark.parametrize("unit", ["muK", "K", None])
@pytest.mark.parametrize("skipped", [0, 1])
def test_camb_from_python(tmp_path, saved, camb_results, sky, unit, skipped):
    camb_results.save_cmb_power_spectra(tmp_path / "camb.dat", lmax=300, CMB_unit=unit)
    lines = (tmp_path / "camb.dat").read_text().splitlines(keepends=True)
    found = read_theory(saved("".join(lines[skipped:])))
    np.testing.assert_allclose(found, only(sky, FOUR), rtol=1e-6)


CAMB_FILES = {
    "scalar": "unlensed_scalar",
    "scalar_covariance": "unlensed_scalar",
    "tensor": "tensor",
    "total": "unlensed_total",
    "lensed": "lensed_scalar",
    "lensed_total": "total",
    "lens_potential": "unlensed_total",
}


@pytest.mark.parametrize("scale", [T_CMB_SQUARED, 1])
def test_camb_from_fortran(tmp_path, saved, refused, camb_results, scale):
    import camb

    ini = tmp_path / "camb.ini"
    camb_results.Params.write_ini(str(ini), validate=False)
    outputs = "".join(f"{name}_output_file = {name}\n" for name in CAMB_FILES)
    ini.write_text(
        f"{ini.read_text()}\noutput_root = {tmp_path}/run\nCMB_outputscale = {scale}\n{outputs}"
    )
    camb.run_ini(str(ini), no_validate=True)
    truth = camb_results.get_cmb_power_spectra(lmax=250, CMB_unit="muK", raw_cl=True)
    for name, key in CAMB_FILES.items():
        header, rows = (tmp_path / f"run_{name}").read_text().split("\n", 1)
        assert header.startswith("#")
        for text in (f"{header}\n{rows}", rows):
            if (name, scale, text) == ("tensor", 1, rows):
                refused("Set units", read_theory, saved(text))
            else:
                found = read_theory(saved(text))[:4, :251]
                np.testing.assert_allclose(found, truth[key].T, rtol=1e-4, err_msg=name)


def test_healpy_totcls(healpy_data):
    path = healpy_data / "data" / "totcls.dat"
    ell, *dl = np.loadtxt(path)[2:].T
    np.testing.assert_allclose(
        read_theory(path)[:4, 2:], 2 * np.pi * np.array(dl) / ell / (ell + 1)
    )


def test_healpix_fits_in_either_order(tmp_path, sky):
    hp.write_cl(tmp_path / "healpy.fits", sky, dtype=np.float64)
    hp.write_cl(tmp_path / "copied.fits", sky[[0, 1, 2, 3, 5, 4]], dtype=np.float64)
    names = ["TEMPERATURE", "GRADIENT", "CURL", "G-T", "C-T", "C-G"]
    columns = [
        fits.Column(name, "D24.16", unit="K^2", array=1e-12 * values)
        for name, values in zip(names, sky[[0, 1, 2, 3, 5, 4]], strict=True)
    ]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "fortran.fits.gz")
    for name in ("healpy.fits", "copied.fits", "fortran.fits.gz"):
        np.testing.assert_allclose(read_theory(tmp_path / name), sky, rtol=1e-12)


def test_real_anafast_output(healpy_data, refused):
    (path,) = (healpy_data / "test" / "data").glob("cl_*_IQU_*.fits")
    refused("Set units", read_theory, path)
    expected = 1e6 * hp.read_cl(path)[[0, 1, 2, 3, 5, 4]]
    np.testing.assert_allclose(read_theory(path, units="MK2"), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("order", "header", "lmax", "cause", "settings"),
    [
        (SIX, "", 300, "Set columns", {"columns": ["ell", *SPECTRA]}),
        (FOUR, "", 30, "Set columns", {"columns": "ell,TT,EE,BB,TE"}),
        ("TT EE TE BB PP", "", 300, "Set columns", {"columns": "l tt ee te bb skip"}),
        (FOUR, "# L TT EE BB TE PP", 300, "5 columns, but 6", {"columns": "ell " + FOUR}),
        (SIX, "# ell " + SIX, 300, "look like the CMB's D_ℓ", {"quantity": "DL"}),
        (FOUR, "# C_l\n# l " + FOUR, 300, "Set quantity", {"quantity": "dl"}),
        (FOUR, "# K^2\n# l " + FOUR, 300, "Set units", {"units": "μK²"}),
        ("EE", "l EE", 300, "Set quantity", {"quantity": "dl"}),
        ("BB", "l Dl_BB", 300, "Set units", {"units": "uk2"}),
    ],
)
def test_doubt_names_the_setting_that_decides(
    saved, refused, sky, order, header, lmax, cause, settings
):
    cl = sky[:, : lmax + 1]
    path = saved(table(cl, order, header))
    refused(cause, read_theory, path)
    np.testing.assert_allclose(read_theory(path, **settings), only(cl, order), rtol=1e-12)


def test_a_setting_beats_the_header_with_a_note(saved, caplog):
    path = saved("# C_l in uK^2\n# l TT\n2 1\n3 2\n")
    assert read_theory(path, units="mK2")[0].tolist() == [0, 0, 1e6, 2e6]
    assert "the header says uK2" in caplog.text


def test_stray_rows_from_camb_do_not_decide_the_units(saved, sky, caplog):
    text = table(sky, FOUR, "# L " + FOUR, scale=1 / T_CMB_SQUARED)
    stray = "".join(f"{ell} 1e-14 -3e-12 1e-17 6e-7\n" for ell in range(301, 400))
    np.testing.assert_allclose(read_theory(saved(text + stray))[:4, :301], sky[:4], rtol=1e-12)
    assert "EE is negative at ℓ = 301" in caplog.text


def test_one_line_says_how_the_file_was_read(saved, sky, caplog):
    caplog.set_level("INFO", logger="modemix")
    read_theory(saved(table(sky, FOUR, "# L " + FOUR)))
    (message,) = caplog.messages
    assert "TT EE BB TE, as D_ℓ in uK2, from ℓ = 2 to 300" in message


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("2 1\n3 1\n5 1", "gap from ℓ = 3 to 5"),
        ("2 1\n3 1\n3 1", "ℓ = 3 is repeated"),
        ("2 1\n2.5 1", "not a whole number"),
        ("30 1\n31 1", "starts at ℓ = 30"),
        ("2 1", "too short"),
        ("2 1\n3 nan", "TT is NaN.* at ℓ = 3"),
        ("2 1\n1e12 1", "limits"),
    ],
)
def test_bad_rows(saved, refused, rows, cause):
    refused(cause, read_theory, saved(f"# C_l in uK^2\n# l TT\n{rows}\n"))


@pytest.mark.parametrize(
    "setting", [{"units": "Jy"}, {"quantity": "bl"}, {"columns": ["ell", "TTT"]}]
)
def test_bad_settings(saved, refused, setting):
    refused(next(iter(setting)), read_theory, saved("# C_l\n# l TT\n2 1\n3 1\n"), **setting)


def test_text_needs_neither_healpy_nor_astropy(saved, sky):
    code = (
        "import sys, modemix.files.settings, modemix.files.tables.spectra;"
        "import modemix.files.maps.masks as masks;"
        "import modemix; modemix.read_theory(sys.argv[1]); masks.box_mask(4, (0, 90), (0, 90));"
        "print({'healpy', 'astropy'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, saved(table(sky, FOUR))]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize("extra", ["dens[1]-dens[1]", "T-dens[2]", "lens[1]-lens[1]", "W1xW1"])
def test_number_counts_are_left_out(saved, sky, caplog, extra):
    header = CLASS.replace("6:phiphi", f"6:phiphi   7:{extra}")
    found = read_theory(saved(table(sky, "TT EE TE BB PP PP", header, scale=1 / T_CMB_SQUARED)))
    np.testing.assert_allclose(found, only(sky, FOUR), rtol=1e-12)
    assert "not used" not in caplog.text


@pytest.mark.parametrize("name", ["ells", "ls", "ELL_EFF", "lvals", "ell_values", "multipoles"])
def test_spellings_of_ell(saved, sky, name):
    path = saved(table(sky, FOUR, f"# {name} cltt clee clbb clte", dl=False))
    np.testing.assert_allclose(read_theory(path), only(sky, FOUR), rtol=1e-12)


def test_the_advice_for_a_table_without_ell_works(tmp_path, refused, sky):
    np.savetxt(tmp_path / "cl.txt", sky[:4].T)
    refused("first is not ℓ.*such as TT,EE,BB,TE", read_theory, tmp_path / "cl.txt")
    found = read_theory(tmp_path / "cl.txt", columns="TT,EE,BB,TE")
    np.testing.assert_array_equal(found, only(sky, FOUR))
