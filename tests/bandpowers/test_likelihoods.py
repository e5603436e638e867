"""Many data sets from the flight against their stated errors, and the files for likelihoods."""

import json
from dataclasses import replace

import goodness
import numpy as np
import pytest
import sacc
import yaml
from cobaya.likelihoods.base_classes import CMBlikes
from cobaya.log import LoggedError
from cobaya.model import get_model
from honesty import data_sets, error_figures, fit_figures, honesty
from running import SMALL, build
from scipy.optimize import minimize_scalar

import modemix
from modemix import InputError
from modemix.bandpowers.covariance.positive import solve
from modemix.cli import main
from modemix.config import parse_config
from modemix.likelihood.bbpower_files import write_bbpower
from modemix.likelihood.cobaya_files import write_datasets
from modemix.likelihood.cobaya_inputs import write_input
from modemix.likelihood.model import ModelSpectra
from modemix.sky.make_lcdm import PARAMETERS
from modemix.sky.models import Dust, lcdm_with
from modemix.spectra import SPECTRA, dl_factor
from modemix.stages.prepare import checked_run

pytestmark = pytest.mark.xdist_group("likelihoods")
SETTINGS = SMALL | {
    "bins": [8, 20, 32, 42],
    "buffer": 6,
    "sampling": "stratified",
    "realizations": 100,
    "matrices": ["binned", "full", "function"],
    "receivers": [{"name": "a", "band": 95, "fwhm": 200}, {"name": "b", "band": 150, "fwhm": 140}],
    "observer": {"flight": {"sweeps": 420, "detectors": 8, "sample_rate": 4, "flag_pairs": True}},
    "validation": {"lcdm": 300},
    "jobs": {"columns": 50, "realizations": 300, "receivers": "all"},
    "data": {"simulate": {"noise": 4, "r": 0.03, "dust": 5}},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return build(tmp_path_factory.mktemp("likelihoods"), SETTINGS)


@pytest.fixture(scope="module")
def found(run):
    return modemix.read_bandpowers(run.bandpowers.output())


@pytest.mark.parametrize(
    ("bands", "splits", "stripes"), [(["95", "150"], 4, False), (["150"], 14, True)]
)
@pytest.mark.thorough
def test_errors_are_the_scatter_of_many_data_sets_and_r_comes_back(run, bands, splits, stripes):
    count = 150
    each = honesty(data_sets(run, bands, splits, count, stripes=stripes))
    chi2, above, first, *_ = error_figures(each).values()
    mean = each["nulls"].mean()
    # The goals, and three standard deviations of these figures themselves.
    assert abs(chi2 - 1) < 0.1 + 3 * each["chi2"].std() / count**0.5
    assert above == pytest.approx([1] * 6, abs=0.1 + 3 / (4 * count) ** 0.5)
    assert first == pytest.approx([1] * 6, abs=0.2 + 3 / (2 * count) ** 0.5)
    assert mean == pytest.approx(0.5, abs=3 / (12 * count) ** 0.5)
    _, bias, covered = fit_figures(each, 0.03).values()
    assert abs(bias) < 3 / count**0.5
    assert covered == pytest.approx(0.683, abs=3 * (0.683 * 0.317 / count) ** 0.5)


def as_if(found, r, dust):
    """The bandpowers that a sky of this r and dust gives on average."""
    asymmetry = replace(found.asymmetry, values=0 * found.asymmetry.values)
    return replace(
        found, cl=found.predict(ModelSpectra.of(found).spectra(r, dust)), asymmetry=asymmetry
    )


def cobayas_chi2(path, cl, **keys):
    likelihood = CMBlikes({"dataset_file": str(path), "dataset_params": keys})
    return lambda *a: (
        -2
        * likelihood.log_likelihood(
            dict(
                zip(
                    map(str.lower, SPECTRA),
                    cl(*a) * dl_factor(np.arange(cl(*a).shape[1])),
                    strict=True,
                )
            )
        )
    )


@pytest.mark.parametrize("only_bb", [False, True])
def test_cobaya_gives_our_chi_squared(run, found, only_bb):
    def theory(ee):
        return modemix.lcdm()[:, :48] * np.array([1, ee, 1, 1, 1, 1])[:, None]

    theirs = cobayas_chi2(
        run.likelihood.output(), theory, **{"maps_use": "B_95 B_150"} if only_bb else {}
    )
    used = np.broadcast_to((np.arange(6) == 2)[:, None] | (not only_bb), found.cl.shape).ravel()
    values = []
    for ee in (1, 3):
        residual = (found.cl - found.predict(theory(ee))).ravel()[used]
        values.append(residual @ solve(found.total_covariance[np.ix_(used, used)], residual))
        assert theirs(ee) == pytest.approx(values[-1], abs=1e-3)
    assert abs(values[1] - values[0]) > 0.02, "EE must matter, even to BB alone"


@pytest.mark.parametrize("r", [0, 0.2])
def test_hamimeche_lewis_peaks_at_the_input_r(found, tmp_path, r):
    write_datasets(tmp_path, as_if(found, r, 0))
    for keys in ({}, {"maps_use": "T_95 E_95 B_95 T_150 E_150 B_150"}):
        chi2 = cobayas_chi2(
            tmp_path / "hl.dataset", ModelSpectra.of(found, dust=False).spectra, **keys
        )
        best = minimize_scalar(chi2, bounds=(-0.02, 1), options={"xatol": 1e-5})
        assert best.x == pytest.approx(r, abs=1e-3)


def test_the_ready_input_of_cobaya_finds_r_and_dust(found, tmp_path):
    exact = as_if(found, 0.2, 8)
    write_datasets(tmp_path, exact)
    write_input(tmp_path, exact, quick := modemix.fit(exact))
    assert (quick.r, quick.dust, quick.chi2) == pytest.approx((0.2, 8, 0), abs=1e-6)
    model = get_model(yaml.safe_load((tmp_path / "fit_r.yaml").read_text()))
    chi2 = [
        -2 * model.loglike({"r": r, "A_dust": dust}, return_derived=False)
        for r, dust in ((0.2, 8), (0.2 + quick.r_error, 8), (0.2, 8 + quick.dust_error))
    ]
    assert chi2[0] < 1e-6
    assert min(chi2[1:]) > 0.5


def test_the_files_keep_bbpowers_rules(found, tmp_path):
    write_bbpower(tmp_path, as_if(found, 0.03, 5), modemix.fit(found))
    data, noise, fiducial = (
        sacc.Sacc.load_fits(str(tmp_path / f"cells_{name}.fits"))
        for name in ("coadded", "noise", "fiducial")
    )
    assert set(data.get_data_types()) == {"cl_ee", "cl_eb", "cl_be", "cl_bb"}
    assert "leakage" in data.metadata["leakage"]
    tracers = sorted(data.tracers)
    assert [data.tracers[name].nu[1] for name in tracers] == [150, 95]
    maps = [(name, mode) for name in tracers for mode in "eb"]
    assert len(data.mean) == len(data.covariance.dense) == 3 * len(maps) * (len(maps) + 1) // 2
    np.linalg.cholesky(data.covariance.dense)
    config = yaml.safe_load((tmp_path / "config.yml").read_text())["BBCompSep"]
    lensed, with_r = (np.loadtxt(tmp_path / name) for name in config["cmb_model"]["cmb_templates"])
    total = np.zeros((3, len(maps), len(maps)))
    for i, j in zip(*np.triu_indices(len(maps)), strict=True):
        key = f"cl_{maps[i][1]}{maps[j][1]}", maps[i][0], maps[j][0]
        (ell, cl, rows), own_noise = (
            data.get_ell_cl(*key, return_ind=True),
            noise.get_ell_cl(*key)[1],
        )
        np.testing.assert_array_equal(ell, found.bins.centers)
        total[:, i, j] = total[:, j, i] = fiducial.get_ell_cl(*key)[1] + own_noise
        if key[0] == "cl_bb":
            scale = np.prod([Dust().scale(data.tracers[name].nu[1]) for name in key[1:]])
            dl = (
                lensed[:, 3]
                + 0.03 * (with_r - lensed)[:, 3]
                + 5 * scale * (lensed[:, 0] / 80) ** -0.28
            )
            theory = np.append([0, 0], (dl / dl_factor(lensed[:, 0]))[1:])
            np.testing.assert_allclose(
                cl, theory @ data.get_bandpower_windows(rows).weight, rtol=1e-6
            )
    np.linalg.cholesky(total)


def test_dust_scales_as_astropy_says():
    from astropy import units
    from astropy.modeling.models import BlackBody

    def in_kelvin(ghz):
        brightness = BlackBody(19.6 * units.K)(ghz * units.GHz) * ghz**1.53
        return brightness.to(
            units.K, units.thermodynamic_temperature(ghz * units.GHz, 2.7255 * units.K)
        )

    assert Dust().scale(95) == pytest.approx(float(in_kelvin(95) / in_kelvin(353)), rel=1e-6)
    np.testing.assert_array_equal(lcdm_with(0.03, 100), modemix.lcdm()[:, :100])
    # Lensing alone is white at these multipoles.
    assert np.ptp(lensing := lcdm_with(0, 100)[2, 2:]) < 0.08 * lensing.mean()


def test_the_command_prints_the_fit_and_what_simpler_matrices_give(run, found, capsys):
    assert main(["fit", str(run.results), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["full"]["r"] == modemix.fit(found).r
    assert len({one["r"] for one in printed.values()}) == 3
    assert main(["fit", str(run.bandpowers.output()), "--no-dust"]) == 0
    assert "With F_ℓ alone: r = " in capsys.readouterr().out
    assert main(["fit", str(run.results), "--lmin", "500"]) == 1
    assert "centres run from 13.5 to 36.5" in capsys.readouterr().err


def test_a_band_with_no_frequency_is_named(found, tmp_path):
    receivers = [{"name": "a", "band": "low"}, {"name": "b", "band": "high", "frequency": 148}]
    settings = SETTINGS | {"results": str(tmp_path), "receivers": receivers}
    with pytest.raises(InputError, match="the band low has no frequency"):
        checked_run(parse_config(settings))
    warnings = checked_run(parse_config(settings | {"data": {"simulate": {}}})).snapshot.warnings
    assert any("the band low has no frequency" in text for text in warnings)
    unknown = replace(found, info=found.info | {"frequencies": {"95": None, "150": 150}})
    with pytest.raises(InputError, match="the band 95 has no frequency"):
        modemix.fit(unknown)


def test_the_folder_works_once_it_is_moved_and_never_reads_other_data(found, tmp_path, monkeypatch):
    modemix.write_likelihood(tmp_path / "here", as_if(found, 0.2, 8))
    moved = (tmp_path / "here").rename(tmp_path / "there")
    modemix.write_likelihood(tmp_path / "here", as_if(found, 0, 1))
    settings = yaml.safe_load((moved / "cobaya/fit_r.yaml").read_text())
    monkeypatch.chdir(moved / "cobaya")
    assert get_model(settings).loglike({"r": 0.2, "A_dust": 8}, return_derived=False) > -1e-6
    monkeypatch.chdir(tmp_path)
    with pytest.raises(LoggedError, match="holds other bandpowers"):
        get_model(settings)
    bbpower = yaml.safe_load((moved / "bbpower/config.yml").read_text())
    for name in bbpower["BBCompSep"]["cmb_model"]["cmb_templates"]:
        assert (moved / "bbpower" / name).resolve().is_relative_to(moved)
        assert (moved / "bbpower" / name).is_file()


@pytest.mark.thorough
def test_camb_in_place_of_the_templates_gives_all_the_lensing(found, tmp_path):
    modemix.write_likelihood(tmp_path, found)
    settings = yaml.safe_load((tmp_path / "cobaya/fit_r.yaml").read_text())
    del settings["sampler"], settings["output"]
    settings["theory"] = {"camb": None}
    settings["params"] |= {key: value for key, value in PARAMETERS.items() if key != "r"}
    model = get_model(settings)
    model.loglike({"r": 0, "A_dust": 1})
    lensing = model.provider.get_Cl(units="muK2")["bb"][10:48]
    np.testing.assert_allclose(lensing, lcdm_with(0, 48)[2, 10:], rtol=0.01)


@pytest.mark.thorough
def test_the_fits_probability_is_uniform_at_r_zero_with_dust_and_unlike_filters():
    found = goodness.figures(goodness.fits(16, [0])[0], 0)
    assert found["KS probability"] > 0.003
    assert found["share below 0.05"] < 0.05 + 3 * (0.05 * 0.95 / goodness.SETS) ** 0.5
    assert abs(found["bias of r in sigma"]) < 3 / goodness.SETS**0.5
