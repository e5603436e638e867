"""Dust and synchrotron through bandpasses: in the fit, and as likelihood codes get them."""

import json
from dataclasses import replace

import goodness
import numpy as np
import pytest
import sacc
import yaml
from cobaya.likelihoods.base_classes import CMBlikes
from cobaya.likelihoods.bicep_keck_2018 import bicep_keck_2018
from cobaya.model import get_model
from running import ROOT, SMALL

import modemix
from modemix import InputError
from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.bandpowers.layout import Layout
from modemix.cli import main
from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.experiment.simulated_data import _draws
from modemix.likelihood.model import ModelSpectra
from modemix.likelihood.moving_covariance import MovingCovariance
from modemix.products.bandpowers import write_bandpowers
from modemix.report import tables
from modemix.sky.models import Dust, Synchrotron
from modemix.spectra import SPECTRA, dl_factor

pytestmark = pytest.mark.xdist_group("foregrounds")
TRUTH = {"r": 0.1, "A_dust": 8, "A_sync": 3}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """Rough matrices serve, since each test predicts through the same windows."""
    rough = {"realizations": 2, "sampling": "gaussian", "validation": {}, "check_observer": False}
    return next(goodness.data_sets(16, tmp_path_factory.mktemp("bandpasses"), **rough)(0.03))


def model_of(found):
    return ModelSpectra.of(found, synchrotron=True)


def as_if(found, beta=Dust.beta):
    """The bandpowers that the sky `TRUTH` gives on average."""
    asymmetry = replace(found.asymmetry, values=0 * found.asymmetry.values)
    sky = model_of(found).with_beta(beta).spectra(*TRUTH.values())
    return replace(found, cl=found.predict(sky), asymmetry=asymmetry)


@pytest.fixture(scope="module", params=[(), ("23",)], ids=["all autos", "one map"])
def written(request, found, tmp_path_factory):
    exact = goodness.without_autos(as_if(found), *request.param)
    modemix.write_likelihood(folder := tmp_path_factory.mktemp("likelihood"), exact)
    return exact, folder


class WithoutItsData(bicep_keck_2018):
    install_options = None


def cobayas_own(folder):
    maps = [f"{mode}_{ghz}" for ghz, _ in goodness.RECEIVERS.values() for mode in "TEB"]
    keys = {"maps_use": maps, "use_min": 1, "use_max": 3}
    path = str(folder / "cobaya/bicep_keck.dataset")
    return WithoutItsData({"dataset_file": path, "dataset_params": keys})


def test_foregrounds_scale_as_in_cobaya(written):
    theirs = cobayas_own(written[1])
    for name, band in zip(theirs.used_map_order, theirs.bandpasses, strict=True):
        ours = goodness.top_hat(ghz := int(name[2:]))
        np.testing.assert_allclose(band.R.T, [ours.frequencies, ours.transmission])
        for one, scale in (
            (Dust(beta=1.7, temperature=22), theirs.dust_scaling(1.7, 22, band, 353, 1)),
            (Synchrotron(beta=-2.9), theirs.sync_scaling(-2.9, band, 23, 1)),
        ):
            assert one.scale(ours) == pytest.approx(scale, rel=1e-6)
            assert one.scale(ghz) != pytest.approx(scale, rel=0.005), "the width must matter"


@pytest.mark.parametrize("name", ["fit_r", "fit_foregrounds"])
def test_cobayas_inputs_peak_at_the_truth_with_the_fits_errors(written, name):
    exact, folder = written
    model = get_model(yaml.safe_load((folder / f"cobaya/{name}.yaml").read_text()))
    shapes = {"BBalphadust": Dust.slope, "BBbetadust": Dust.beta, "BBdustsynccorr": 0}
    shapes |= {"BBalphasync": Synchrotron.slope, "BBbetasync": Synchrotron.beta}
    point = TRUTH | (shapes if name == "fit_foregrounds" else {})
    assert set(model.parameterization.sampled_params()) == set(point)
    assert model.loglike(point, return_derived=False) > -1e-6
    quick = modemix.fit(exact)
    for key, error in zip(
        TRUTH, (quick.r_error, quick.dust_error, quick.synchrotron_error), strict=True
    ):
        assert -2 * model.loglike(point | {key: point[key] + error}, return_derived=False) > 0.3


def test_cobayas_own_class_has_the_likelihood_of_the_b_maps(found, tmp_path):
    """With no foregrounds in the model. E leaks into B, so a larger EE must count alike in both."""
    for bands, name in (((), "hl"), (("23",), "gaussian")):
        modemix.write_likelihood(tmp_path, goodness.without_autos(found, *bands))
        keys = {"maps_use": [f"B_{band}" for band in found.bands]}
        plain = CMBlikes(
            {"dataset_file": str(tmp_path / f"cobaya/{name}.dataset"), "dataset_params": keys}
        )
        theirs = cobayas_own(tmp_path)
        none = dict.fromkeys(theirs.get_defaults()["params"], 0) | {
            "BBTdust": 20,
            "delta_dust": 1,
            "delta_sync": 1,
        }
        values = []
        for ee in (1, 3):
            dl = modemix.lcdm()[:, :48] * dl_factor(np.arange(48)) * np.c_[[1, ee, 1, 1, 1, 1]]
            dl = dict(zip(map(str.lower, SPECTRA), dl, strict=True))
            values.append(theirs.log_likelihood(dl, **none))
            assert values[-1] == pytest.approx(plain.log_likelihood(dl), rel=1e-7)
        assert values[0] != pytest.approx(values[1], rel=1e-5)


def test_bbpower_gets_the_bandpasses_and_a_missing_auto_has_no_weight(written):
    exact, folder = written
    data = sacc.Sacc.load_fits(str(folder / "bbpower/cells_coadded.fits"))
    np.testing.assert_allclose(data.tracers["band353"].nu, goodness.top_hat(353).frequencies)
    assert len(data.mean) == 3 * 8 * 9 // 2
    np.linalg.cholesky(data.covariance.dense)
    _, cl, covariance = data.get_ell_cl("cl_bb", "band23", "band23", return_cov=True)
    is_single = bool(exact.info["single_maps"])
    assert ((np.diag(covariance) ** 0.5 > 1000 * cl) == is_single).all()
    total = sacc.Sacc.load_fits(str(folder / "total.sacc"))
    assert (("band23", "band23") in total.get_tracer_combinations()) != is_single
    assert np.isfinite(total.covariance.dense).all()
    for name, channels in (("config", ["B"]), ("config_angles", ["E", "B"])):
        stage = yaml.safe_load((folder / f"bbpower/{name}.yml").read_text())["BBCompSep"]
        assert stage["likelihood_type"] == ("chi2" if is_single else "h&l")
        assert stage["pol_channels"] == channels
        assert stage["fg_model"]["component_2"]["cl_parameters"]["BB"]["amp_s_bb"][2][1] == 3
        second = stage["systematics"]["bandpasses"]["bandpass_2"]["parameters"]
        assert list(second) == ["gain_band23", "angle_band23"][: len(channels)]


@pytest.mark.parametrize("single", [(), ("23",), ("23", "353")])
def test_the_fit_finds_a_sky_that_is_not_the_fiducial(found, single):
    quick = modemix.fit(goodness.without_autos(as_if(found, 1.8), *single), free_beta=True)
    assert (quick.r, quick.dust, quick.synchrotron, quick.beta) == pytest.approx(
        (*TRUTH.values(), 1.8), rel=2e-3
    )
    assert quick.degrees_of_freedom == 3 * (10 - len(single)) - 4


@pytest.mark.parametrize("single", [(), ("23",), ("23", "353")])
def test_a_gaussian_covariance_moves_to_that_of_the_other_sky(found, single):
    found = found._with(noise=found.noise.astype(float), leaked=0 * found.leaked)
    layout, other = Layout(4), model_of(found).spectra(0.1, 2, 3)

    def gaussian(sky):
        power = found.bins.average(sky) + found.noise
        fields, values = layout.fields(power), np.zeros((3, 3, len(layout), len(layout)))
        values[:, 0] = layout.gaussian(fields, fields) / 50
        whole = BinBlocks(values, np.arange(len(layout))).dense(np.arange(layout.symmetric))
        blocks = found._with(total_covariance=whole, covariance=whole, asymmetry=None)
        return goodness.without_autos(blocks, *single)

    expected = gaussian(other)._in_blocks().some(layout.slots_of(["BB"])).dense()
    scale = np.outer(*2 * [np.diag(expected) ** 0.5])
    moved = MovingCovariance(gaussian(found.fiducial)).at(other).dense()
    np.testing.assert_allclose(moved / scale, expected / scale, atol=1e-6)


def test_bands_that_hardly_correlate_do_not_make_the_covariance_run_away(found):
    """The correlation of the autos at 23 and 353 GHz is chance, and must change nothing."""
    blocks, layout = found._in_blocks(), Layout(4)
    first, last = layout.slots_of(["BB"])[[layout.autos[0], layout.autos[-1]]]
    values = blocks.values.copy()
    chance = 1e-6 * np.sqrt(values[:, 0, first, first] * values[:, 0, last, last])
    other = model_of(found).spectra(0.06, 6, 2)
    moved = []
    for factor in 1, 1e4:
        values[:, 0, first, last] = values[:, 0, last, first] = factor * chance
        whole = BinBlocks(values, blocks.slots).dense(np.arange(layout.symmetric))
        changed = found._with(total_covariance=whole, covariance=whole, asymmetry=None)
        moved.append(np.diag(MovingCovariance(changed).at(other).dense()))
    np.testing.assert_allclose(*moved, rtol=0.02)


def test_the_command_and_the_report_give_synchrotron(found, tmp_path, capsys):
    write_bandpowers(path := tmp_path / "bandpowers.fits", found)
    assert main(["fit", str(path), "--free-beta"]) == 0
    printed, quick = capsys.readouterr().out, modemix.fit(found, free_beta=True)
    assert f"synchrotron = {quick.synchrotron:.3g} ±" in printed
    assert f"β of dust = {quick.beta:.3f} ±" in printed
    assert main(["fit", str(path), "--no-synchrotron", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["full"]["synchrotron_error"] == 0
    heading, row = tables.fits({"full": quick})
    assert row[heading.index("Synchrotron (μK²)")].startswith(f"{quick.synchrotron:.3g}")
    with pytest.raises(InputError, match="needs dust"):
        modemix.fit(found, dust=False, free_beta=True)
    alike = found.info | {"bandpasses": {}, "frequencies": dict.fromkeys(found.bands, 150)}
    with pytest.raises(InputError, match="cannot tell the parameters"):
        modemix.fit(found._with(info=alike), free_beta=True)


def test_simulated_synchrotron_has_its_power_in_each_band_and_is_not_the_dust(tmp_path):
    wide = {"name": "b", "band": 150, "bandpass": str(ROOT / "tests/data/bandpasses/150.txt")}

    def alm(band, **sky):
        keys = {"receivers": [{"name": "a", "band": 23}, wide], "data": {"simulate": sky}}
        return _draws(Experiment(parse_config(SMALL | keys), tmp_path), band, 1).alm()

    low, high = (alm(band, synchrotron=1e4) - alm(band) for band in ("23", "150"))
    nu, shape = np.loadtxt(wide["bandpass"]).T
    x, x0 = 0.0176086 * nu, 0.0176086 * 23
    cmb = x**4 * np.exp(x) / np.expm1(x) ** 2 / (x0**4 * np.exp(x0) / np.expm1(x0) ** 2)
    scale = shape @ (nu / 23) ** -1.1 / (shape @ cmb)
    assert np.linalg.norm(high - scale * low) < 1e-4 * np.linalg.norm(high)
    dust = alm("23", dust=1e10) - alm("23")
    assert abs(np.vdot(dust, low)) < 0.6 * np.linalg.norm(dust) * np.linalg.norm(low)


@pytest.mark.thorough
def test_r_is_unbiased_with_both_foregrounds_and_its_error_is_true(tmp_path):
    """One band loses a third of its lowest modes, and 23 and 353 GHz lose none."""
    sets = goodness.data_sets(16, tmp_path)(0.03)
    assert "does not fit" in modemix.fit(next(sets), synchrotron=False).problem
    for way, each in goodness.with_synchrotron(sets, count := 30).items():
        for name, truth in (("r", 0.03), ("synchrotron", goodness.SYNCHROTRON)):
            values = np.array([getattr(one, name) for one in each])
            assert abs(values.mean() - truth) < 3 * values.std() / count**0.5, way
        chi2 = np.array([one.chi2 / one.degrees_of_freedom for one in each])
        assert abs(chi2.mean() - 1) < 3 * chi2.std() / count**0.5, way
        pulls = np.array([(one.r - 0.03) / one.r_error for one in each])
        assert abs(pulls.std() - 1) < 3 / (2 * count) ** 0.5, way
