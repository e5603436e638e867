"""Matrices whose rows are MASTER's bandpowers: each kind, its solves, its files and whole runs."""

import functools
from pathlib import Path

import healpy as hp
import leaky
import numpy as np
import pytest
from astropy.io import fits
from namaster_cases import CASES, NODES, PATCH, outputs
from running import ROOT, SMALL, assert_same_matrix, build, matrix_of
from scipy import stats

import modemix
from modemix import Bins, InputError
from modemix.cli import main
from modemix.config import parse_config
from modemix.estimate.pure_kernel import pixel_spectra, pure_kernel
from modemix.experiment.experiment import Experiment
from modemix.grids import Healpix
from modemix.products.soopercool import NINE, write_soopercool
from modemix.products.validation import read_validation
from modemix.report import matrix_figures
from modemix.report.results import Results
from modemix.report.summary import describe_matrix
from modemix.report.verdict import verdicts
from modemix.sky.beams import gaussian_beam, pixel_window
from modemix.spectra import MODE_PAIRS, dl_factor
from modemix.transfer.columns.average import DEVIATIONS

pytestmark = pytest.mark.xdist_group("master")
KINDS = ["binned", "interp", "full", "function"]
BINS, ANGLE, GAIN = Bins((4, 10, 16), "dl"), 0.3, 0.8
#: Every column is exact.
TINY = {
    "nside": 8,
    "mask": {"ra": [0, 200], "dec": [-70, 40], "apodize": 40},
    "bins": list(BINS.edges),
    "bin_weights": "dl",
    "buffer": 4,
    "matrices": KINDS,
    "interp": {"exact_below": 6},
    "realizations": 160,
    "sampling": "stratified",
    "receivers": [{"name": "a", "fwhm": 300}],
    "estimator": {"kind": "master", "purify_b": True},
    "check_observer": False,
    "jobs": {"columns": 50},
}
PURE = SMALL | {
    "mask": {"ra": [10, 88], "dec": [-60, -10], "apodize": 15},
    "bins": [8, 20, 32],
    "estimator": {"kind": "master", "purify_b": True},
    "sampling": "stratified",
    "control_variate": True,
    "jobs": {"columns": 50, "receivers": "all"},
}


def measured(settings, observer=None):
    return modemix.measure(settings, observer, progress=False)["150x150"]


def dimmed(maps, receiver):
    return GAIN * maps


def turned(maps, receiver):
    polarization = (maps[:, 1] + 1j * maps[:, 2]) * np.exp(2j * ANGLE)
    return np.stack([maps[:, 0], polarization.real, polarization.imag], axis=1)


@functools.cache
def tiny():
    return measured(TINY, dimmed)


def identity_on_the_patch(case, **changes):
    bare = {"receivers": [{"name": "a"}], "pixel_window": False, "observer": "identity"}
    interp = {"nodes": NODES, "exact_below": 0, "band_centers": False}
    settings = PATCH | bare | {"matrices": ["interp"], "interp": interp, "buffer": 0}
    settings |= {"estimator": {"kind": "master"} | CASES[case][0], "jobs": {"columns": 50}}
    return measured(settings | changes)["interp"], outputs("stored")[f"patch/{case}"]


@pytest.mark.parametrize("case", ["plain", "pure B"])
def test_exact_columns_of_the_identity_are_namasters_windows(case):
    matrix, windows = identity_on_the_patch(case, sampling="stratified", realizations=41)
    assert matrix.values.shape == (6, 2, 6, 58)
    assert (matrix.bins, matrix.input_bins) == (Bins((8, 33, 58)), None)
    assert not matrix.uncertainty.sigma[..., NODES[:3]].any()
    for found, expected in zip(matrix.values[..., NODES[:3]], windows[..., :3], strict=True):
        assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()


def test_simulated_columns_are_namasters_windows_within_their_errors():
    matrix, windows = identity_on_the_patch("pure B", realizations=34)
    own = np.arange(6)
    found, errors = (
        one[own, :, own][..., NODES] for one in (matrix.values, matrix.uncertainty.sigma)
    )
    pulls = (found - windows[own, :, own]) / errors
    assert np.abs(pulls).max() < stats.t.isf(0.005 / pulls.size, DEVIATIONS)
    # The six spectra share their draws, so only the columns count as independent.
    low, high = stats.chi2.interval(0.99, len(NODES))
    assert low < len(NODES) * (pulls**2).mean() < high


def test_every_kind_predicts_the_mean_of_a_known_pipeline():
    matrices, cl = tiny(), tiny()["full"].fiducial * [[1], [1], [1], [0], [0], [0]]
    experiment = Experiment(parse_config(TINY), Path())
    power = np.pad(GAIN**2 * cl * experiment.beam_power(("150", "150"), 19), ((0, 0), (0, 4)))
    expected = experiment.estimator.from_pseudo(experiment.mask_kernel.apply(power))
    for kind, matrix in matrices.items():
        assert matrix.is_decoupled and (matrix.input_bins is None) == (kind != "binned")
        np.testing.assert_allclose(matrix.apply(cl)[:3], expected[:3], rtol=1e-4, err_msg=kind)
        np.testing.assert_array_equal(matrix.binned_rows(BINS), matrix.values)
    np.testing.assert_allclose(matrices["function"].function.filter[:3, 2:], GAIN**2, rtol=1e-3)
    assert_same_matrix(matrices["interp"], matrices["full"])
    assert_same_matrix(modemix.bin_matrix(matrices["full"], BINS), matrices["binned"])


@pytest.mark.parametrize("method", ["fourier", "model"])
def test_the_papers_interpolations_act_on_the_pseudo_spectra(method):
    settings = TINY | {"matrices": ["interp"], "realizations": 40, "observer": "identity"}
    settings |= {"interp": {"exact_below": 4, "method": method}, "estimator": "master"}
    plain = measured(settings | {"estimator": "anafast"})["interp"]
    weights = Experiment(parse_config(settings), Path()).estimator.bandpower_weights(BINS)
    expected, found = np.tensordot(weights, plain.values, 2), measured(settings)["interp"].values
    assert np.abs(found - expected).max() < 1e-5 * expected.max()


def test_pure_columns_are_interpolated_to_a_per_cent():
    """A gain that varies over the map acts as another mask, so every column is known.

    Sliding the large lowest rows of pure B along with the others would miss by 5%.
    """
    settings = PURE | {"nside": 32, "mask": {"apodize": 15}, "bins": [15, 30, 45, 60]}
    experiment = Experiment(parse_config(settings), Path())
    estimator, interpolator = experiment.estimator, experiment.interpolator("150x150", "shift")
    gain = 1 + np.cos(4 * hp.pix2ang(32, np.arange(12288))[1]) / 2
    spectra = pixel_spectra(
        gain * estimator.weights, gain * estimator._derivatives(), 190, Healpix(32)
    )
    units = np.einsum("si,ml->msil", np.eye(6), np.eye(76, 96))
    columns = pure_kernel(spectra, 95, e=False, b=True).apply(units)
    columns *= interpolator.beam.T[:, :, None, None]
    nodes, targets = np.array([*range(2, 20), 22, 37, 52, 67, 75]), np.arange(23, 37)
    true = estimator.from_pseudo(columns[targets])
    difference = interpolator.at(nodes, columns[nodes], targets) - true
    for block in np.s_[:, 1, 1], np.s_[:, 2, 2], np.s_[:, 1, 2]:
        assert np.abs(difference[block]).max() < 0.01 * np.abs(true[block]).max()


def test_the_binning_error_is_that_of_the_skys_shape_and_other_bins_are_refused():
    full, binned, dust = tiny()["full"], tiny()["binned"], modemix.dust(19)
    expected = full.apply(dust) - binned.apply(dust)
    assert np.abs(expected[1] / full.apply(dust)[1]).max() > 0.01
    np.testing.assert_allclose(modemix.binning_error(full, BINS, dust)[:3], expected[:3], rtol=1e-3)
    for other in (Bins((4, 16), "dl"), Bins(BINS.edges)):
        with pytest.raises(InputError, match=r"edges \[4, 10, 16\] and dl weights"):
            modemix.bin_matrix(full, other)


@pytest.mark.parametrize("method", ["tsvd", "bicgstab"])
def test_a_solve_fits_the_bandpowers_and_takes_the_rest_from_the_guess(method):
    full = tiny()["full"]
    cl, options = full.fiducial, {"tolerance": 1e-9}
    observed = full.apply(cl)
    found = full.solution(observed, method, **options)
    assert (found.cl.shape, found.error.shape, found.rank) == ((6, 20), (6, 20), 12)
    np.testing.assert_allclose(full.apply(found.cl)[:4], observed[:4], rtol=1e-6)
    np.testing.assert_allclose(full.solve(observed, method, guess=cl)[:4], cl[:4], rtol=1e-6)
    alone = full.solve(full.apply(cl * np.eye(6)[1, :, None]), method, spectra="EE", **options)
    block = full.block(input="EE", output="EE")
    np.testing.assert_allclose(alone[1], np.linalg.pinv(block) @ block @ cl[1], atol=1e-9)


def test_the_error_of_a_solve_is_that_of_solving_each_deviation():
    settings = TINY | {"matrices": ["full"], "realizations": 3, "sampling": "gaussian"}
    full = measured(settings | {"observer": "identity"})["full"]
    found = full.solution(full.apply(full.fiducial))
    shifts = [full.solve(np.tensordot(one, found.cl, 2)) for one in full.uncertainty.deviations()]
    np.testing.assert_allclose(found.error, np.linalg.norm(shifts, axis=0), rtol=1e-3)


def test_direct_solves_give_the_fiducials_bandpowers():
    cl = tiny()["full"].fiducial
    for kind in ("binned", "function"):
        found = tiny()[kind].solution(tiny()[kind].apply(cl))
        np.testing.assert_allclose(found.cl[:3], BINS.average(cl)[:3], rtol=1e-5)
        assert found.ell.tolist() == [6.5, 12.5]
    with pytest.raises(InputError, match="a row only for each bin"):
        tiny()["interp"].solve(tiny()["interp"].apply(cl), "direct")


@pytest.mark.parametrize("kind", KINDS)
def test_files_commands_and_figures(tmp_path, monkeypatch, capsys, kind):
    monkeypatch.chdir(tmp_path)
    matrix = tiny()[kind]
    modemix.write_matrix("J.fits", matrix, compact=True)
    assert main(["expand", "J.fits", "-o", "whole.fits"]) == 0
    for name in ("J.fits", "whole.fits"):
        read = modemix.read_matrix(name)
        np.testing.assert_array_equal(read.values, matrix.values)
        assert (read.bins, read.input_bins, read.is_decoupled) == (BINS, matrix.input_bins, True)
        assert fits.getval(name, "FORMAT") == (1 if kind == "binned" else 3)
    assert "bins with edges [4, 10, 16]" in describe_matrix(read)

    assert main(["apply", "J.fits", "lcdm", "-o", "cl.txt", "--errors"]) == 0
    assert main(["solve", "J.fits", "cl.txt", "-o", "true.txt", "--errors"]) == 0
    expected = matrix.solve(matrix.apply(matrix.fiducial))
    np.testing.assert_allclose(modemix.read_spectra("true.txt")[1], expected, atol=1e-9)

    # NaMaster's D_ℓ bandpowers are each bin's mean D_ℓ.
    means = [dl_factor(np.arange(*ends)).mean() for ends in BINS.ranges]
    table = np.column_stack([BINS.centers, (matrix.apply(matrix.fiducial) * means).T])
    np.savetxt("dl.txt", table, header="D_l in uK^2\nell TT EE BB TE EB TB")
    assert main(["solve", "J.fits", "dl.txt", "-o", "true.txt"]) == 0
    np.testing.assert_allclose(modemix.read_spectra("true.txt")[1], expected, atol=1e-9)

    modemix.write_spectra("each.txt", np.arange(20), matrix.fiducial)
    assert main(["solve", "J.fits", "each.txt", "-o", "true.txt"]) == 1
    assert "Give MASTER's bandpowers at ℓ = 6.5, 12.5" in capsys.readouterr().err
    with pytest.raises(InputError, match="MASTER's bandpowers in 2 bins"):
        matrix.solve(matrix.fiducial)


def test_the_report_shows_the_windows():
    results = Results("150x150", BINS, tiny(), {}, None, None, [], simulated_flight=False)
    observed, unfiltered, *_ = matrix_figures.responses(results).axes[0].lines
    np.testing.assert_array_equal(observed.get_ydata(), tiny()["full"].values[1, 0, 1])
    np.testing.assert_allclose(GAIN**2 * unfiltered.get_ydata(), observed.get_ydata(), atol=1e-6)


@pytest.mark.parametrize("kind", ["interp", "function"])
def test_a_stored_file_of_format_3_reads_as_it_always_did(kind):
    folder = ROOT / "tests/data/format-3"
    matrix = modemix.read_matrix(folder / f"{kind}.fits")
    with np.load(folder / "expected.npz") as expected:
        np.testing.assert_allclose(matrix.apply(expected["inputs"]), expected[kind], rtol=1e-6)
        errors = matrix.apply_error(expected["inputs"])
        np.testing.assert_allclose(errors, expected[f"{kind}_error"], rtol=1e-4)
    assert (matrix.bins, matrix.input_bins) == (Bins((2, 6, 10), "dl"), None)
    assert (matrix.coupling is not None) == (kind == "interp")


def test_soopercools_transfer_function_of_a_gain_is_its_square(tmp_path, capsys):
    for kind in ("interp", "binned"):
        modemix.write_matrix(tmp_path / f"{kind}.fits", tiny()[kind])
    command = f"soopercool {tmp_path}/interp.fits -o {tmp_path}/tf.npz"
    assert main(command.split()) == 0
    with np.load(tmp_path / "tf.npz") as file:
        np.testing.assert_allclose(file["full_tf"].T, [GAIN**2 * np.eye(9)] * 2, atol=1e-5)
        assert (file["bin_low"].tolist(), file["bin_high"].tolist()) == ([4, 10], [9, 15])
    assert main(command.replace("interp", "binned").split()) == 1
    assert "needs the interp or full matrix" in capsys.readouterr().err


def test_soopercools_transfer_function_of_a_rotation_turns_its_nine_spectra(tmp_path):
    """A rotation commutes with the mask, so it turns the pseudo-spectra in each bin."""
    settings = TINY | {"estimator": "master", "matrices": ["full"], "realizations": 40}
    write_soopercool(tmp_path / "tf.npz", measured(settings, turned)["full"], cl=modemix.lcdm())
    cos, sin = np.cos(2 * ANGLE), np.sin(2 * ANGLE)
    turn = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    places = tuple(np.array([["TEB".index(mode) for mode in name] for name in NINE]).T)
    with np.load(tmp_path / "tf.npz") as file:
        np.testing.assert_allclose(file["EE_to_BB"], sin**2, atol=1e-4)
        np.testing.assert_allclose(file["TE_to_TB"], sin, atol=1e-4)
        np.testing.assert_allclose(file["TE_to_BT"], 0, atol=1e-4)
        assert not file["EE_to_BB_std"].any()
        for a, b in MODE_PAIRS:
            sky = np.zeros((3, 3))
            sky[a, b] = sky[b, a] = 1
            found = np.einsum("oib,i->bo", file["full_tf"], sky[places])
            np.testing.assert_allclose(found, [(turn @ sky @ turn.T)[places]] * 2, atol=1e-4)


def test_the_control_variate_takes_all_scatter_off_the_identity():
    """Only if the skies through the mask are purified too, and their mean is known exactly."""
    settings = PURE | {"observer": "identity", "matrices": ["interp"], "realizations": 8}
    matrix = measured(settings | {"interp": {"exact_below": 0}})["interp"]
    peak = np.abs(matrix.values).max()
    assert np.abs(matrix.values - matrix.coupling.unfiltered).max() < 1e-5 * peak
    assert matrix.uncertainty.sigma.max() < 1e-5 * peak


@pytest.mark.thorough
def test_a_thinned_flight_passes_its_validation(tmp_path):
    observer = {
        "flight": {"sweeps": 420, "detectors": 16, "sample_rate": 4, "margin": 10},
        "thin": 3,
    }
    changes = {"observer": observer, "realizations": 8, "validation": {"lcdm": 32}}
    run = build(tmp_path, PURE | changes | {"mask": {"apodize": 12}})
    (verdict,) = verdicts(read_validation(run.validate.output()))
    assert verdict.good, verdict.text
    assert 0.2 < matrix_of(run).block(input="EE", output="EE")[1, 2] < 0.8


@pytest.mark.thorough
def test_corrected_bandpowers_of_splits_recover_the_sky(tmp_path):
    # With a fainter T, its leakage into B is about as large as B itself, and does not drown it.
    count, cl = 200, modemix.lcdm()[:, :48] * [[1e-2], [1], [1], [0.1], [0], [0]]
    modemix.write_spectra(tmp_path / "sky.txt", np.arange(48), cl)
    np.random.seed(0)  # noqa: NPY002
    window = gaussian_beam(60, 47) * pixel_window(16, 47)
    beamed = cl[:4] * window[[0, 1, 1, 0]] * window[[0, 1, 1, 1]]
    skies = np.array([hp.synfast(beamed, 16, new=True) for _ in range(count)])
    splits = np.array([leaky.by_split(skies, "a", split) for split in range(leaky.SPLITS)])
    for index, maps in enumerate(splits):
        hp.write_map(tmp_path / f"s{index}.fits", maps[0], column_units="uK")
    function = f"{leaky.__file__}:by_split"
    changes = {
        "observer": {"kind": "python", "function": function, "splits": leaky.SPLITS},
        "data": {"splits": {150: f"{tmp_path}/s?.fits"}},
        "interp": {"exact_below": 0},
        "realizations": 32,
        "fiducial": f"{tmp_path}/sky.txt",
    }
    run = build(tmp_path, PURE | changes)
    binned, written = matrix_of(run), modemix.read_bandpowers(run.bandpowers.output())
    correction = run.bandpowers.analysis(["150"]).correction
    on_pixels = splits[..., run.experiment.pixels].transpose(1, 0, 3, 2)
    found = (correction.of_spectra(correction.cross_spectra(maps[None])) for maps in on_pixels)
    each = np.array([one["cl"][0] for one in found])
    np.testing.assert_allclose(written.cl[0], each[0], rtol=1e-4)
    error = np.hypot(each.std(axis=0, ddof=1) / count**0.5, written.matrix_error[0])
    pulls = (each.mean(axis=0) - run.config.binning.average(cl)) / error
    groups = len(binned.uncertainty.shapes)
    assert np.abs(pulls).max() < stats.t.isf(0.005 / pulls.size, groups)
    assert (error[:3] < 0.15 * run.config.binning.average(cl)[:3]).all()
    assert (np.abs(written.predict(cl)[0] - run.config.binning.average(cl)) < error).all()
