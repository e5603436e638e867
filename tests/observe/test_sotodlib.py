"""The importer and each filter beside sotodlib's own, with turnarounds, glitches and weights."""

import runpy
from functools import partial

import h5py
import healpy as hp
import numpy as np
import pytest
import yaml
from running import ROOT

import modemix
from modemix import InputError, import_sotodlib
from modemix.native.fourier import fast_size
from modemix.observe.interface import MapSkies, all_pixels
from modemix.observe.timestream.kind import TimestreamKind
from modemix.observe.timestream.observer import Timestream
from modemix.observe.timestream.pointing_file import PointingFile

pytest.importorskip("sotodlib")
from sotodlib import coords, core, hwp, tod_ops
from sotodlib.coords.demod import rotate_demodQU
from sotodlib.tod_ops import fft_ops, filters, pca
from sotodlib.tod_ops.sub_polyf import subscan_polyfilter

pytestmark = pytest.mark.xdist_group("sotodlib")
FOLDER = ROOT / "examples/observers/sotodlib"
example = type("Example", (), runpy.run_path(str(FOLDER / "preprocess.py")))
CONFIG = yaml.safe_load((FOLDER / "reference.yaml").read_text())
NSIDE = 32
#: Its length is padded before an FFT.
OBSERVATIONS = example.simulated(detectors=6, minutes=10.115)


def _sky():
    rng, ell = np.random.default_rng(0), hp.Alm.getlm(3 * NSIDE - 1)[0]
    alm = (rng.normal(size=(3, len(ell))) + 1j * rng.normal(size=(3, len(ell)))) / (ell + 10)
    return np.float32(hp.alm2map(alm * [[10], [1], [1]], NSIDE))


SKY = _sky()
#: Skies of pure I, Q and U, whose signals are each sample's weights.
UNITS = np.eye(3)[:, :, None] * np.ones(12 * NSIDE**2)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    example.write_pointing(OBSERVATIONS, path := tmp_path_factory.mktemp("sotodlib") / "scan.h5")
    return path


def ours(path, lines):
    observer = Timestream(
        PointingFile(path), NSIDE, filters=TimestreamKind(filters=lines).chain.filters
    )
    return observer.observe(MapSkies(SKY[None]), all_pixels(NSIDE))[:, :, 0].T


def theirs(step, observations=OBSERVATIONS):
    """sotodlib's map of the modulated signal, after a `step` on it."""
    sums, normal = 0, 0
    for obs in observations:
        pointing = example.projection(obs, NSIDE)
        step(obs := example.scan(obs, pointing, SKY))
        rows = [
            example.scan(obs.copy().move("signal", None), pointing, one).signal for one in UNITS
        ]
        bin_ = partial(pointing.to_map, comps="T", det_weights=obs.det_weights)
        sums += np.array([bin_(signal=np.float32(obs.signal * one))[0] for one in rows])
        normal += np.array([[bin_(signal=one * other)[0] for one in rows] for other in rows])
    values = np.linalg.eigvalsh(normal.T)
    good, found = values[:, 0] > 0.02 * values[:, 2], np.zeros_like(sums)
    found[:, good] = np.linalg.solve(normal.T[good], sums.T[good, :, None])[..., 0].T
    return found


def difference(found, expected):
    """The rms over that of the expected map: the larger for I, and for Q and U."""
    seen = expected.any(axis=0)
    assert seen.sum() > 200
    off = [
        (found - expected)[rows, seen].std() / expected[rows, seen].std() for rows in np.s_[:1, 1:]
    ]
    print(f"rms difference: {off[0]:.1e} in I, {off[1]:.1e} in Q and U")
    return max(off)


def fourier(gain):
    def step(obs):
        obs.signal = tod_ops.fourier_filter(obs, gain)

    return step


def own_knees(obs):
    fourier(filters.counter_1_over_f(obs.fknee, obs.alpha))(obs)


def each_direction(obs):
    for side in ("left_scan", "right_scan"):
        flags = obs.flags.glitch_flags + ~obs.flags[side]
        example.remove_ground(obs, "signal", flags=flags, scan_flags=side)


def plate(obs):
    hwp.get_hwpss(obs, bin_signal=False, apply_prefilt=False)
    hwp.subtract_hwpss(obs, in_place=True)


def common_mode(obs, method="average"):
    obs.signal -= pca.get_common_mode(obs, method=method)


LEGENDRE = {"kind": "polynomial", "abscissa": "time", "method": "quadrature"}
POLYFIT = {"kind": "polynomial", "abscissa": "time", "order": 3}
LINES = {"kind": "ground", "bins": 100, "interpolate": True, "flags": "map"}
AZSS = CONFIG["observer"]["filters"][1]
BARE = {"apply_prefilt": False, "apodize_edges": False, "apodize_flags": False}
STEPS = {
    "legendre 1": (partial(subscan_polyfilter, degree=1), LEGENDRE | {"order": 1, "flags": "none"}),
    "legendre 9": (partial(subscan_polyfilter, degree=9, mask="glitches"), LEGENDRE | {"order": 9}),
    "polyfit": (partial(subscan_polyfilter, degree=3, mask="glitches", method="polyfit"), POLYFIT),
    "high-pass": (
        fourier(filters.high_pass_sine2(0.05)),
        {"kind": "highpass", "frequency": 0.05, "width": 0.1, "pad": True, "flags": "none"},
    ),
    "one knee": (
        fourier(filters.counter_1_over_f(0.05, 2)),
        {"kind": "counter_1_over_f", "knee": 0.05, "slope": 2},
    ),
    "own knees": (own_knees, {"kind": "counter_1_over_f"}),
    "time constant": (
        fourier(filters.timeconst_filter(timeconst=0.03)),
        {"kind": "fourier", "gain": "GAIN"},
    ),
    "bare azss": (partial(example.remove_ground, name="signal", **BARE), LINES),
    "azss": (partial(example.remove_ground, name="signal"), AZSS),
    "azss by direction": (each_direction, AZSS | {"by_direction": True}),
    "hwpss": (plate, {"kind": "plate", "flags": "none"}),
    "mean": (common_mode, {"kind": "common_mode", "flags": "none"}),
}


@pytest.mark.parametrize("name", STEPS)
def test_each_filter_gives_sotodlibs_map(path, tmp_path, name):
    step, line = STEPS[name]
    if "gain" in line:
        source = "import numpy as np\ndef gain(f):\n    return 1 / (1 + 2j * np.pi * 0.03 * f)\n"
        (tmp_path / "mine.py").write_text(source)
        line = line | {"gain": f"{tmp_path}/mine.py:gain"}
    expected = theirs(step)
    assert difference(SKY, expected) > 0.02, "the filter must matter"
    assert difference(ours(path, [line]), expected) < 1e-3


def test_subscans_that_exclude_the_turnarounds(tmp_path):
    import_sotodlib(OBSERVATIONS, tmp_path / "scan.h5", exclude_turnarounds=True)
    expected = theirs(partial(subscan_polyfilter, degree=4, exclude_turnarounds=True))
    assert difference(ours(tmp_path / "scan.h5", [LEGENDRE | {"order": 4}]), expected) < 1e-3


def test_demodulation_needs_sotodlibs_edges_and_every_sample(path):
    expected = example.observe(OBSERVATIONS, SKY, hwp.demod_tod)
    line = {"kind": "demodulate", "width": 0.1, "decimate": 1}
    assert difference(ours(path, [line]), expected) < 1e-3
    for change in ({"width": None}, {"decimate": 3}):
        assert difference(ours(path, [line | change]), expected) > 1e-3


def test_demodulation_on_coarse_grids_at_a_high_sample_rate(tmp_path):
    observations = example.simulated(detectors=6, minutes=2.011, rate=200, spin=2)
    import_sotodlib(observations, tmp_path / "scan.h5")
    found = ours(tmp_path / "scan.h5", [{"kind": "demodulate", "width": 0.1, "decimate": 1}])
    assert difference(found, example.observe(observations, SKY, hwp.demod_tod)) < 1e-3


def test_the_whole_chain(path):
    expected, found = example.observe(OBSERVATIONS, SKY), ours(path, CONFIG["observer"]["filters"])
    assert difference(found, expected) < 1e-2
    power, wanted = (
        hp.anafast(one)[:3, 6:].reshape(3, 6, -1).sum(axis=2) for one in (found, expected)
    )
    print(f"power: {np.abs(power / wanted - 1).max():.1e}")
    np.testing.assert_allclose(power, wanted, rtol=2e-3)


def test_pseudo_detectors_are_sotodlibs_in_the_telescopes_frame(tmp_path):
    """Only a filter that mixes detectors can tell the frame."""
    sums, weights, (i, q, u) = 0, 0, np.float64(SKY)
    for obs in OBSERVATIONS:
        pointing, obs = example.projection(obs, NSIDE), obs.copy()
        for name, maps in zip(example.STREAMS, ([i], [q, u], [u, -q]), strict=True):
            signal = pointing.from_map(np.array(maps), comps="T" if name == "dsT" else "QU")
            obs.wrap(name, signal, [(0, "dets"), (1, "samps")])
        rotate_demodQU(obs)
        for name in example.STREAMS:
            obs[name] = obs[name] - obs[name].mean(axis=0)
        sums += example.binned(obs, pointing := example.projection(obs, NSIDE))
        weights += pointing.to_weights(comps="T", det_weights=obs.det_weights)[0]
    import_sotodlib(OBSERVATIONS, tmp_path / "scan.h5", demodulated=True)
    found = ours(tmp_path / "scan.h5", [{"kind": "common_mode"}])
    assert difference(found, sums / np.where(weights > 0, weights, np.inf)) < 1e-3


def test_the_mean_is_nearest_to_a_median_common_mode(tmp_path):
    """Of the mean's multiples. A median is not linear, so much of the difference stays."""
    observations, path = example.simulated(minutes=3), tmp_path / "scan.h5"
    import_sotodlib(observations, path)
    median = theirs(partial(common_mode, method="median"), observations)
    mean, seen = ours(path, [STEPS["mean"][1]]), median.any(axis=0)
    removed, by_mean = ((SKY - one)[0, seen] for one in (median, mean))
    assert removed @ by_mean / (by_mean @ by_mean) == pytest.approx(1, abs=0.15)
    assert 1e-2 < difference(mean, median) < difference(SKY, median)


def test_the_padded_length_is_sotodlibs():
    for count in [*range(2, 40), *np.random.default_rng(0).integers(10**6, size=10).tolist()]:
        assert fast_size(count) == fft_ops.find_superior_integer(count)


def small(**fields):
    """A short observation, with some fields replaced, or removed if None."""
    obs = example.observation(2.2, 125, detectors=3, minutes=2)
    for name, value in fields.items():
        *parents, last = name.split("__")
        holder = obs
        for parent in parents:
            if parent not in holder:
                holder.wrap(parent, core.AxisManager(obs.dets))
            holder = holder[parent]
        if last in holder:
            holder.move(last, None)
        if value is not None:
            holder.wrap(last, value, [(0, "dets" if len(value) == 3 else "samps")])
    return obs


def test_weights_splits_and_cuts_are_found_where_sotodlib_keeps_them(tmp_path, caplog):
    out, noise = tmp_path / "scan.h5", {"preprocess__noiseQ_mapmaking__psd": np.array([1, 2, 4.0])}
    obs = small(det_weights=None, flags__glitch_flags=None, **noise)
    import_sotodlib((obs for _ in range(3)), out, splits=2)
    scan = PointingFile(out)
    block = scan.observation(0, np.arange(3))
    assert block.detectors.weight.tolist() == [1, 1 / 4, 1 / 16]
    assert [scan.labels[scan.observations == index][0] for index in range(3)] == [0, 1, 0]
    assert np.array_equal(block.flags, obs.flags.glitches.mask() | obs.flags.turnarounds.mask())
    assert not block.filter_flags.any() and not caplog.text
    import_sotodlib(small(det_weights=None), out, cuts=[], splits=lambda obs: 7)
    assert "same weight" in caplog.text and set(PointingFile(out).labels) == {7}
    with h5py.File(out) as file:
        assert "filter_flags" not in file["observations/000000"]


def test_without_a_plate_gamma_is_not_reflected(tmp_path):
    obs = small(hwp_angle=None, focal_plane__P=np.array([0.7, 0.8, 0.9]))
    import_sotodlib(obs, tmp_path / "scan.h5")
    observer = Timestream(PointingFile(tmp_path / "scan.h5"), NSIDE, order=None)
    geometry = coords.healpix_utils.get_geometry(NSIDE, ordering="RING")
    pointing = coords.P.for_tod(obs, geom=geometry, comps="TQU", cuts=obs.flags.glitch_flags)
    expected = pointing.to_map(
        signal=pointing.from_map(np.float64(SKY)), det_weights=obs.det_weights
    )
    found = observer.bin(MapSkies(SKY[None]), all_pixels(NSIDE))[:, :, 0].T
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("fields", "options", "cause"),
    [
        ({"boresight": None}, {}, "observation 0: it has no boresight.az"),
        ({"flags__left_scan": None}, {}, "no flag left_scan. Run"),
        ({"focal_plane__xi": np.array([0, np.nan, 0])}, {}, "focal_plane.xi is not finite"),
        ({"focal_plane__T": np.array([1, 2, 1.0])}, {}, "focal_plane.T is not 1"),
        ({"det_info__wafer__bandpass": np.array(["f090", "f150", "f150"])}, {}, "f090 and f150"),
        ({"wobble_params__amp": np.ones(3)}, {}, "wobble_params.*as sight"),
        ({"fknee": np.array([1, -1, 1.0])}, {"knee": "fknee"}, "knee is -1.0 for detector 1"),
        ({}, {"cuts": "jumps"}, "no field 'jumps'. Set cuts"),
        ({}, {"cuts": "timestamps"}, "cuts: timestamps is float64"),
        ({}, {"cuts": "glitches", "exclude_turnarounds": True}, "in no subscan"),
        ({}, {"weights": "timestamps"}, "Give 3 numbers"),
        ({}, {"splits": "fknee"}, "one whole number"),
        ({}, {"splits": 0}, "2 or more"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(tmp_path, fields, options, cause):
    with pytest.raises(InputError, match=cause):
        import_sotodlib(small(**fields), tmp_path / "scan.h5", **options)
    assert not list(tmp_path.iterdir())


def test_unknown_flags_and_mixed_observations_are_refused(tmp_path):
    obs = small()
    obs.flags.move("glitch_flags", "jumps")
    for given, cause in [
        (obs, "leaves out the flags jumps"),
        ([small(), small(det_weights=None)], "observation 1: only some"),
        (["obs.h5"], "it is a str"),
    ]:
        with pytest.raises(InputError, match=cause):
            import_sotodlib(given, tmp_path / "scan.h5")


@pytest.mark.thorough
def test_sotodlib_as_the_reference_leaves_the_stand_in_as_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    example.write_pointing(example.simulated(), tmp_path / "scan.h5")
    settings = CONFIG | {"check_observer": False, "realizations": 1}
    settings["observer"] = CONFIG["observer"] | {"pointing": str(tmp_path / "scan.h5")}
    settings["reference"] = CONFIG["reference"] | {"realizations": 3}
    found, cl = modemix.measure(settings)["150x150"], modemix.lcdm()
    correction = found["binned"].apply(cl) / found["uncorrected/binned"].apply(cl) - 1
    print(correction[1:3])
    assert 0 < np.abs(correction[1:3, 1:]).max() < 5e-3
