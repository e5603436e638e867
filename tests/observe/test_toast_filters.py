"""Each filter beside TOAST's own operator, with flags, and unequal weights and efficiencies."""

import runpy
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

from modemix import InputError, import_toast
from modemix.observe.interface import MapSkies, all_pixels
from modemix.observe.timestream.kind import TimestreamKind
from modemix.observe.timestream.observer import Timestream
from modemix.observe.timestream.pointing_file import PointingFile

toast = pytest.importorskip("toast")
u = pytest.importorskip("astropy.units")
ops = toast.ops

pytestmark = pytest.mark.xdist_group("toast filters")
EXAMPLE = Path(__file__).parents[2] / "examples/observers/toast/pipeline.py"
NSIDE = 16
SKY = np.random.default_rng(0).normal(size=(3, 12 * NSIDE**2)).astype(np.float32)
#: Those of the map, and so of the filters if the pointing has one set of flags.
MASKS = {"shared_flag_mask": 15, "det_flag_mask": 7}
CUBIC = {"kind": "polynomial", "order": 3, "abscissa": "time"}
PLATE = {"kind": "plate", "harmonics": 8}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """The example's observations and their pointing file. The scan's speed is not steady."""
    simulate = runpy.run_path(str(EXAMPLE))["simulate"]
    plane = partial(toast.instrument_sim.fake_hexagon_focalplane, n_pix=7, width=30 * u.deg)
    with pytest.MonkeyPatch.context() as patch:
        faster = {"fake_hexagon_focalplane": lambda **_: plane(sample_rate=10 * u.Hz)}
        simulate.__globals__.update(faster)
        patch.setattr(ops, "SimGround", partial(ops.SimGround, scan_cosecant_modulation=True))
        data = simulate(hwp_rpm=47)
    path = tmp_path_factory.mktemp("toast") / "pointing.h5"
    import_toast(data, path)
    return data, path


def detector_pointing(frame="radec"):
    return ops.PointingDetectorSimple(boresight=f"boresight_{frame}", quats=f"quats_{frame}")


def modulated(frame="radec"):
    return ops.StokesWeights(
        detector_pointing=detector_pointing(frame),
        mode="IQU",
        hwp_angle="hwp_angle",
        weights=f"weights_{frame}",
    )


def pixels():
    return ops.PixelsHealpix(detector_pointing=detector_pointing(), nside=NSIDE, nside_submap=NSIDE)


def scanned(data, weights):
    """A copy of the observations, with the sky in their timestreams."""
    copy = toast.Data(data.comm)
    copy.obs = [observation.duplicate(times="times") for observation in data.obs]
    for observation in copy.obs:
        # The interval of all samples is copied as empty, and is made again once it is missed.
        del observation.intervals[None]
    ops.BuildPixelDistribution(pixel_pointing=pixels(), save_pointing=True).apply(copy)
    weights.apply(copy)
    copy["sky"] = toast.PixelData(copy["pixel_dist"], np.float64, n_value=3, units=u.K)
    copy["sky"].data[0] = hp.reorder(SKY, r2n=True).T
    ops.ScanMap(map_key="sky", weights=weights.weights, zero=True).apply(copy)
    return copy


def filter_and_bin(data, weights, poly_filter_order=None, **templates):
    ops.FilterBin(
        name="toast",
        binning=ops.BinMap(pixel_pointing=pixels(), stokes_weights=weights, full_pointing=True),
        poly_filter_order=poly_filter_order,
        keep_final_products=True,
        **dict.fromkeys(["write_map", "write_hits", "write_cov", "write_rcond"], False),
        **templates,
    ).apply(data)
    return hp.reorder(data["toast_filtered_map"].data[0].T, n2r=True)


def assert_same_map(expected, path, **settings):
    """In every pixel, to 1e-4 of the rms of TOAST's map."""
    filters = TimestreamKind(**settings).chain.filters
    observer = Timestream(PointingFile(path), NSIDE, filters=filters)
    found = observer.observe(MapSkies(SKY[None]), all_pixels(NSIDE))[:, :, 0].T
    seen = expected.any(axis=0)
    assert seen.sum() > 100
    assert (expected - SKY)[:, seen].std() > 0.05, "the filter must matter"
    difference = np.abs(found - expected).max() / expected[:, seen].std()
    print(f"largest difference over rms: {difference:.1e}")
    assert difference < 1e-4


@pytest.mark.parametrize(
    ("ground", "theirs"),
    [
        ({"order": 10}, {"ground_filter_order": 10}),
        ({"bin_width": 2}, {"ground_filter_bin_width": 2 * u.deg}),
        (
            {"order": 7, "by_direction": True},
            {"ground_filter_order": 7, "split_ground_template": True},
        ),
    ],
    ids=["Legendre", "binned", "by direction"],
)
def test_filterbin_is_a_joint_fit(simulated, ground, theirs):
    """With order 10, the setting scan's templates are so degenerate that TOAST drops one."""
    data, path = simulated
    expected = filter_and_bin(
        scanned(data, modulated()), modulated(), 3, hwp_filter_order=8, **theirs
    )
    assert_same_map(
        expected, path, filters=[{"joint": [PLATE, {"kind": "ground"} | ground, CUBIC]}]
    )


OPERATORS = {
    "poly": (partial(ops.PolyFilter, order=3), CUBIC),
    "ground": (
        partial(ops.GroundFilter, filter_order=9),
        {"kind": "ground", "order": 9, "trend": 5},
    ),
    "bins": (
        partial(
            ops.GroundFilter, filter_order=None, bin_width=3 * u.deg, trend_order=2, detrend=True
        ),
        {"kind": "ground", "bin_width": 3, "trend": 2, "detrend": True},
    ),
    "plate": (partial(ops.HWPFilter, filter_order=8), PLATE | {"trend": 5}),
    "common": (ops.CommonModeFilter, {"kind": "common_mode"}),
}


@pytest.mark.parametrize("names", ["poly ground common", "common ground poly", "plate bins"])
def test_operators_in_turn(simulated, names):
    data, chain = scanned(simulated[0], modulated()), [OPERATORS[name] for name in names.split()]
    for operator, _ in chain:
        operator(**MASKS).apply(data)
    expected = filter_and_bin(data, modulated())
    assert_same_map(expected, simulated[1], filters=[ours for _, ours in chain])


def test_operators_with_their_own_masks(simulated, tmp_path):
    """They use the turnarounds, but PolyFilter does not, and flags them for all that follow."""
    data, names = scanned(simulated[0], modulated()), ["common", "ground", "poly", "plate"]
    import_toast(data, tmp_path / "two.h5", filter_shared_flag_mask=1, filter_det_flag_mask=1)
    for name in names:
        OPERATORS[name][0]().apply(data)
    expected, filters = filter_and_bin(data, modulated()), [OPERATORS[name][1] for name in names]
    filters[2:] = [one | {"flags": "map"} for one in filters[2:]]
    assert_same_map(expected, tmp_path / "two.h5", filters=filters)
    with pytest.raises(AssertionError):
        assert_same_map(expected, simulated[1], filters=filters)


def demodulated(data, frame, **options):
    """The pseudo-detectors' observations, and their Stokes weights."""
    operator = ops.Demodulate(stokes_weights=modulated(frame), **options)
    operator.apply(data)
    for observation in operator.demod_data.obs:
        table = observation.telescope.focalplane.detector_data
        table["pol_efficiency"] = (1 - table["pol_leakage"]) / (1 + table["pol_leakage"])
    turn = {
        "detector_pointing_in": detector_pointing(frame),
        "detector_pointing_out": detector_pointing(),
    }
    return operator.demod_data, ops.StokesWeightsDemod(**turn if frame == "azel" else {})


def filter_by_stokes(data, common_mode):
    """Filter I otherwise than Q and U, and return the same filters in modemix's words."""
    ops.GroundFilter(filter_order=6, trend_order=None, **MASKS).apply(data)
    ops.PolyFilter(order=9, pattern="demod0", **MASKS).apply(data)
    ops.PolyFilter(order=1, pattern="demod4", **MASKS).apply(data)
    for pattern in ("demod4r", "demod4i") * common_mode:
        ops.CommonModeFilter(pattern=pattern, **MASKS).apply(data)
    return [
        {"kind": "ground", "order": 6},
        CUBIC | {"order": 9, "stokes": "I"},
        CUBIC | {"order": 1, "stokes": "QU"},
        *[{"kind": "common_mode", "stokes": "QU"}] * common_mode,
    ]


FRAMES = pytest.mark.parametrize(("frame", "name"), [("radec", "sky"), ("azel", "focal_plane")])


@FRAMES
def test_demodulate_between_other_filters(simulated, frame, name):
    data = scanned(simulated[0], modulated())
    OPERATORS["plate"][0](**MASKS).apply(data)
    data, weights = demodulated(data, frame)
    filters = [OPERATORS["plate"][1], {"kind": "demodulate", "frame": name}]
    filters += filter_by_stokes(data, common_mode=name == "sky")
    assert_same_map(filter_and_bin(data, weights), simulated[1], filters=filters)


@FRAMES
def test_the_pointing_of_demodulated_data(simulated, tmp_path, frame, name):
    data, weights = demodulated(scanned(simulated[0], modulated()), frame, do_2f=name == "sky")
    # FilterBin flags a sweep that is too short for its polynomial, and the import must see that.
    expected = filter_and_bin(data := scanned(data, weights), weights, 3)
    import_toast(data, path := tmp_path / "pointing.h5", demodulation_frame=name)
    assert_same_map(expected, path, order=3, abscissa="time")
    filters = filter_by_stokes(data := scanned(data, weights), common_mode=name == "sky")
    assert_same_map(filter_and_bin(data, weights), path, filters=filters)


def test_what_demodulated_data_do_not_say_or_hold(simulated, tmp_path, caplog):
    data, _ = demodulated(scanned(simulated[0], modulated()), "radec")
    import_toast(data, tmp_path / "pointing.h5")
    assert caplog.text.count("set demodulation_frame=focal_plane") == 1
    assert PointingFile(tmp_path / "pointing.h5").block(0).detectors.stokes[1] == 1
    data, _ = demodulated(scanned(simulated[0], modulated()), "radec", mode="QU")
    with pytest.raises(InputError, match="mode='IQU'"):
        import_toast(data, tmp_path / "pointing.h5")
