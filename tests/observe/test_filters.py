"""Chains of filters against plain least squares and a plain FFT, and what they refuse."""

import tracemalloc
from dataclasses import replace

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import ROOT, SMALL

from modemix import InputError, write_pointing
from modemix.config import parse_config
from modemix.native.fourier import Convolution
from modemix.native.vectors import LANES
from modemix.observe.coverage import Coverage
from modemix.observe.interface import MapSkies, Part, all_pixels
from modemix.observe.kind import Setup
from modemix.observe.timestream.filters import run
from modemix.observe.timestream.kind import TimestreamKind
from modemix.observe.timestream.observer import Timestream
from modemix.observe.timestream.pointing_file import PointingFile
from modemix.observe.timestream.scans.flight import Flight, FlightScan
from modemix.observe.timestream.scans.ground import GroundScan, GroundSurvey
from modemix.planning.cost import Costs, Rates, sizes_of
from modemix.planning.fingerprints import fingerprint
from modemix.stages.prepare import checked_run

pytestmark = pytest.mark.xdist_group("filters")
NSIDE = 8
PIXELS = all_pixels(NSIDE)
SKIES = np.random.default_rng(0).normal(size=(70, 3, len(PIXELS))).astype(np.float32)
#: Its azimuth passes through 0.
BRIEF = GroundSurvey(
    ra=(0, 2), dec=(-20, 20), margin=0, elevation=(45, 47), scan_speed=0.1, sample_rate=0.08,
    plate_frequency=0.0073, detectors=4, observations=2,
)  # fmt: skip
POLYNOMIAL = {"kind": "polynomial", "order": 3, "abscissa": "time"}
GROUND, BINS = {"kind": "ground", "order": 8}, {"kind": "ground", "bin_width": 7}
PLATE, COMMON = {"kind": "plate", "harmonics": 4}, {"kind": "common_mode"}
HIGHPASS = {"kind": "highpass", "frequency": 0.0011}
DEMODULATE = {"kind": "demodulate"}
LINES = [
    POLYNOMIAL,
    {"kind": "polynomial", "order": 7, "abscissa": "azimuth"},
    GROUND,
    BINS | {"by_direction": True},
    PLATE,
    COMMON,
    HIGHPASS,
    {"joint": [GROUND, PLATE]},
    {"joint": [PLATE, GROUND, POLYNOMIAL]},
    {"joint": [POLYNOMIAL, BINS, PLATE]},
]


class Blocks(list):
    block = list.__getitem__


def observations(seed=0, survey=BRIEF):
    """With unequal detectors, of which some lose most or all of a sweep or of everything."""
    rng, scan, blocks = np.random.default_rng(seed), GroundScan(survey, "r"), Blocks()
    for index in range(2):
        block = scan.observation(index, np.arange(2))
        flags = block.flags | (rng.random(block.flags.shape) < 0.05)
        (start, stop), (first, last) = block.sweeps[rng.choice(len(block.sweeps), 2)]
        flags[0, start:stop] = flags[1, first + rng.integers(1, 30) : last] = True
        flags[3, : (len(block.time), block.sweeps[-3, 0] + 20)[index]] = True
        unequal = dict(
            zip(("efficiency", "angle", "weight"), rng.uniform(0.6, 1, (3, 4)), strict=True)
        )
        blocks.append(
            replace(
                block,
                detectors=replace(block.detectors, **unequal),
                flags=flags,
                sweeps=np.delete(block.sweeps, 3, axis=0),
                azimuth=(block.azimuth - block.azimuth[50]) % (2 * np.pi),
                azimuth_range=None,
            )
        )
    return blocks


def observer(scan, filters, **options):
    chain = TimestreamKind(filters=filters).chain
    return Timestream(scan, NSIDE, filters=chain.filters, rcond=1e-2, **options)


def observe(scan, filters, skies=SKIES[:1], **options):
    return observer(scan, filters, **options).observe(MapSkies(skies), PIXELS).T


def assert_close(found, expected, tolerance=1e-4):
    seen = expected[..., expected.reshape(-1, len(PIXELS)).any(axis=0)]
    assert seen.shape[-1] > 15
    assert np.abs(found - expected).max() < tolerance * seen.std()


@pytest.mark.parametrize("line", LINES[2:], ids=str)
def test_each_filter_matches_a_plain_one(line):
    expected = plain.filter_and_bin(scan := observations(), SKIES[0], [line])
    assert np.abs(expected - SKIES[0])[expected != 0].std() > 0.02
    assert_close(observe(scan, [line])[0], expected)


@settings(max_examples=12)
@given(st.integers(0, 2**31), st.lists(st.sampled_from(LINES), min_size=2, max_size=4))
def test_any_chain_matches_plain_filters_in_its_order(seed, filters):
    scan = observations(seed)
    assert_close(observe(scan, filters)[0], plain.filter_and_bin(scan, SKIES[0], filters))


def two_sets(seed=0):
    """Some samples are only mapped, and some only filtered. One detector is only filtered."""
    rng, blocks = np.random.default_rng(seed), Blocks()
    for block in observations(seed):
        unfitted = rng.random(block.flags.shape) < 0.1
        unfitted[2, slice(*block.sweeps[1])] = block.flags[3] = True
        plane = replace(block.detectors, knee=rng.uniform(1e-3, 4e-3, 4))
        blocks.append(replace(block, detectors=plane, filter_flags=unfitted))
    return blocks


COUNTER = {"kind": "counter_1_over_f", "slope": 1.5}
#: No sample lies on the edge of one of its bins.
INTERPOLATED = {"kind": "ground", "bin_width": 7.13, "interpolate": True}
MORE = [POLYNOMIAL, GROUND, BINS, PLATE, COMMON, HIGHPASS, COUNTER, INTERPOLATED]


@settings(max_examples=20)
@given(
    st.integers(0, 2**31),
    st.lists(
        st.tuples(st.sampled_from(MORE), st.sampled_from(["filter", "map", "none"])),
        min_size=1,
        max_size=3,
    ),
)
def test_each_filter_heeds_its_own_flags(seed, lines):
    scan, filters = two_sets(seed), [line | {"flags": name} for line, name in lines]
    assert_close(observe(scan, filters)[0], plain.filter_and_bin(scan, SKIES[0], filters))


@pytest.mark.parametrize("order", [0, 3, 7])
def test_one_polynomial_takes_two_sets_of_flags_without_timestreams(tmp_path, order):
    write_pointing(tmp_path / "scan.h5", scan := two_sets())
    filters = [POLYNOMIAL | {"order": order}]
    whole = observer(PointingFile(tmp_path / "scan.h5"), filters)
    assert not whole.makes_timestreams
    expected = plain.filter_and_bin(scan, SKIES[0], filters)
    assert_close(whole.observe(MapSkies(SKIES[:1]), PIXELS).T[0], expected)
    normal = whole.bin_and_cover(whole.render(MapSkies(SKIES[:1])), 1, PIXELS)[1]
    np.testing.assert_allclose(normal, whole.coverage.on(PIXELS), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("line", [COMMON, COUNTER, INTERPOLATED], ids=str)
def test_thin_samples_keep_both_sets_of_flags(tmp_path, line):
    """Two copies of one observation: a sample of one half is then all of it, whichever it takes."""
    write_pointing(tmp_path / "scan.h5", [block := two_sets()[0]] * 2)
    filters, setup = [line, BINS], Setup("r", NSIDE, tmp_path)
    kind = TimestreamKind(pointing=str(tmp_path / "scan.h5"), filters=filters, rcond=1e-2)
    found = kind.part_observer(setup, Part(thin=2, key=(0,))).observe(MapSkies(SKIES[:1]), PIXELS)
    assert_close(found.T[0], plain.filter_and_bin([block], SKIES[0], filters))


@settings(max_examples=30)
@given(st.integers(1, 3000), st.sampled_from([1, 2, 3, 4, 17]), st.integers(0, 20))
def test_a_convolution_is_numpys_for_any_length(count, decimate, padding):
    rng, size = np.random.default_rng(count), count * decimate
    series = rng.normal(size=(2, max(1, size - padding), LANES)).astype(np.float32)
    response, convolution = np.exp(7j * rng.random(size // 2 + 1)), Convolution(size, decimate)
    expected = np.fft.irfft(np.fft.rfft(series, size, axis=1) * response[:, None], size, axis=1)
    gain = convolution.gain(response)
    found = convolution.filtered(convolution.modes(series), gain, count, decimated=True)
    np.testing.assert_allclose(found, expected[:, ::decimate], atol=2e-5)
    convolution.apply(series, gain)
    np.testing.assert_allclose(series, expected[:, : series.shape[1]], atol=2e-5)


def test_a_count_of_bins_spans_the_scans_range():
    edges = np.radians(7.13 * np.array([35, 65]))
    scan = Blocks([replace(observations()[0], azimuth_range=edges)])
    expected = plain.filter_and_bin(scan, SKIES[0], [BINS | {"bin_width": 7.13}])
    assert_close(observe(scan, [{"kind": "ground", "bins": 30}])[0], expected)


def test_the_order_matters_and_a_joint_fit_is_neither_order():
    chains = [GROUND, POLYNOMIAL], [POLYNOMIAL, GROUND], [{"joint": [POLYNOMIAL, GROUND]}]
    one, other, joint = (observe(observations(), filters) for filters in chains)
    assert min(np.abs(one - other).max(), np.abs(one - joint).max()) > 1e-2


@settings(max_examples=15)
@given(st.floats(1e-5, 0.026), st.sampled_from([0, 0.3, 1]), st.integers(0, 40))
def test_the_highpass_is_that_of_a_plain_fft_of_any_length(frequency, width, shorter):
    scan = observations()
    for index, block in enumerate(scan):
        n = len(block.time) - shorter
        series = {key: vars(block)[key][:n] for key in ("boresight", "plate", "azimuth", "time")}
        sweeps = np.minimum(block.sweeps, n)
        scan[index] = replace(block, flags=block.flags[:, :n], sweeps=sweeps, **series)
    filters = [{"kind": "highpass", "frequency": frequency, "width": width * frequency}]
    assert_close(observe(scan, filters)[0], plain.filter_and_bin(scan, SKIES[0], filters))


def test_the_short_form_on_timestreams_is_the_polynomial_kernel():
    """A second polynomial changes nothing, but takes the other route."""
    scan, line = (
        FlightScan(Flight(sweeps=20, detectors=4, sample_rate=8), "r"),
        {"kind": "polynomial"},
    )
    assert not observer(scan, [line]).makes_timestreams
    assert_close(observe(scan, [line, line]), observe(scan, [line]))


def test_flagged_samples_may_hold_anything():
    clean, dirty = observations(), Blocks()
    for block in clean:
        block.flags[:, 120:125] = True
        spoiled = {
            key: vars(block)[key].copy() for key in ("boresight", "plate", "azimuth", "time")
        }
        for values in spoiled.values():
            values[120:122], values[122:125] = 1e30, np.nan
        dirty.append(replace(block, **spoiled))
    assert_close(observe(dirty, [*LINES[1::2], HIGHPASS]), observe(clean, [*LINES[1::2], HIGHPASS]))


@pytest.mark.parametrize("demodulate", [[], [DEMODULATE]], ids=["modulated", "demodulated"])
def test_batches_threads_and_wanted_pixels_change_nothing(monkeypatch, demodulate):
    scan, filters = observations(), [PLATE, COMMON, *demodulate, POLYNOMIAL, COMMON, HIGHPASS]
    together = observe(scan, filters, SKIES)
    assert_close(observe(scan, filters, SKIES[[3, 40, 69]]), together[[3, 40, 69]], 1e-5)
    monkeypatch.setattr(run, "GATHERED_BYTES", 1)
    whole = observer(scan, filters, threads=2)
    assert_close(whole.observe(MapSkies(SKIES), PIXELS).T, together, 1e-5)
    some, sky = PIXELS[::2], whole.render(MapSkies(SKIES))
    binned, normal = whole.bin_and_cover(sky, len(SKIES), some)
    np.testing.assert_allclose(normal, whole.coverage.on(some), rtol=1e-6, atol=1e-4)
    np.testing.assert_array_equal(binned, whole.bin(MapSkies(SKIES), PIXELS)[::2])
    too_few = Coverage(whole.coverage.pixels[1:], whole.coverage.normal[1:])
    outdated = observer(scan, filters, coverage=too_few)
    assert outdated.bin_and_cover(sky[:, 1:].copy(), len(SKIES), some) is None
    with pytest.raises(InputError, match="start the run again"):
        outdated.observe(MapSkies(SKIES), PIXELS)


def test_demodulation_keeps_a_smooth_sky_in_either_frame():
    """Away from the poles, constant Q and U change slowly in the focal plane too."""
    survey = replace(BRIEF, sample_rate=0.8, plate_frequency=0.073, flagged=0.2)
    sky = np.ones((1, 3, len(PIXELS)), np.float32) * np.float32([[1], [-2], [3]])
    for frame in ("sky", "focal_plane"):
        found = observe(GroundScan(survey, "r"), [DEMODULATE | {"frame": frame}], sky)[0]
        np.testing.assert_allclose(found[:, found[0] != 0].T - [1, -2, 3], 0, atol=0.02)


def test_memory_does_not_grow_with_the_survey():
    def peak(count):
        scan = observer(GroundScan(replace(BRIEF, observations=count), "r"), LINES[4:9])
        tracemalloc.start()
        scan.observe(MapSkies(SKIES[:16]), PIXELS)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)
    assert peak(40) < 1.2 * peak(4)


FUNCTIONS = """
import numpy as np
def echo(signal, block):
    return signal - 0.4 * np.roll(signal, 3, axis=-1)
def crosstalk(signal, block):
    return signal + 0.2 * signal[..., ::-1, :]
def clipped(signal, block):
    return signal.clip(-3, 3)
def nothing(signal, block):
    signal *= 2
def undefined(signal, block):
    return signal * np.nan
def lonely(signal):
    return signal
def pole(frequency):
    return 1 / frequency
def shorter(frequency):
    return frequency[1:]
"""


@pytest.fixture
def python(tmp_path):
    (tmp_path / "mine.py").write_text(FUNCTIONS)
    return lambda name, **more: {"kind": "python", "function": f"{tmp_path}/mine.py:{name}"} | more


def test_a_users_function_takes_its_turn(python):
    functions = {}
    exec(FUNCTIONS, functions)
    own = [lambda x, name=name: functions[name](x, None) for name in ("echo", "crosstalk")]
    expected = plain.filter_and_bin(observations(), SKIES[20], [GROUND, own[0], own[1], PLATE])
    filters = [GROUND, python("echo"), python("crosstalk", detectors="all"), PLATE]
    assert_close(observe(observations(), filters, SKIES[:21])[20], expected)


def before_any_job(folder, observer):
    return checked_run(parse_config(SMALL | {"observer": observer, "results": str(folder / "r")}))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("clipped", "is not linear"),
        ("nothing", r"returned object of shape \(\)"),
        ("undefined", "NaN or infinite"),
        ("lonely", r"must take \(signal, block\)"),
        ("absent", r"Define absent\(signal, block\)"),
    ],
)
def test_a_faulty_function_is_refused_before_any_job(tmp_path, python, name, cause):
    with pytest.raises(InputError, match=f"observer.filters: .*{cause}"):
        before_any_job(tmp_path, SMALL["observer"] | {"filters": [python(name)]})


@pytest.mark.parametrize(
    ("name", "cause"),
    [("pole", "inf at 0 Hz"), ("shorter", "for each frequency"), ("echo", r"take \(frequency\)")],
)
def test_a_faulty_gain_is_refused_before_any_job(tmp_path, python, name, cause):
    line = {"kind": "fourier", "gain": python(name)["function"]}
    with pytest.raises(InputError, match=f"observer.filters: .*{cause}"):
        before_any_job(tmp_path, SMALL["observer"] | {"filters": [line]})


@pytest.mark.parametrize(
    ("change", "filters", "cause"),
    [
        ({"plate": 0}, [{"joint": [GROUND, PLATE]}], "needs the dataset plate.*scan.h5"),
        ({"azimuth": 0}, [GROUND], "ground needs the dataset azimuth"),
        ({"plate": 0}, [DEMODULATE], "needs a spinning plate.*scan.h5, observation 0"),
        ({"plate": 1.3}, [DEMODULATE], "do not hold"),
        ({"time": "gap"}, [HIGHPASS], "evenly spaced"),
        ({}, [HIGHPASS | {"frequency": 0.05}], "Nyquist frequency, 0.04 Hz"),
        ({}, [GROUND | {"stokes": "QU"}, DEMODULATE], "not demodulated there"),
        ({}, [COUNTER], "needs the dataset knee.*give the filter a knee"),
        ({"splits": "mixed"}, [GROUND], "observation 0 are in different splits"),
    ],
)
def test_pointing_that_a_filter_cannot_take_is_refused(tmp_path, change, filters, cause):
    scan = GroundScan(BRIEF, "r")
    block = scan.observation(0, np.arange(2))
    index = np.arange(len(block.time))
    made = {
        "gap": block.time + 60 * (index > 99),
        "mixed": np.arange(len(block.sweeps)) % 2,
        1.3: 1.3 * index,
        0: 0 * index,
    }
    block = replace(block, **{key: made[value] for key, value in change.items()})
    write_pointing(tmp_path / "scan.h5", [block])
    with pytest.raises(InputError, match=cause):
        before_any_job(tmp_path, {"pointing": str(tmp_path / "scan.h5"), "filters": filters})


@pytest.mark.parametrize(
    ("observer", "cause"),
    [
        ({"filters": [{"order": 3}]}, "has no kind"),
        ({"filters": ["lowpass"]}, "kind is unknown.*highpass"),
        ({"filters": [{"kind": "ground"}]}, "either it, or bin_width"),
        ({"filters": [GROUND | BINS]}, "either it, or bin_width"),
        ({"filters": [GROUND | {"detrend": True}]}, "no trend to subtract"),
        ({"filters": [{"kind": "plate", "harmonic": 3}]}, "Did you mean harmonics"),
        ({"filters": [HIGHPASS | {"width": 1}]}, "below 0 Hz"),
        ({"filters": [{"joint": [GROUND, COMMON]}]}, "a line of its own"),
        ({"filters": [{"joint": [GROUND, BINS]}]}, "ground is in it twice"),
        ({"filters": [{"joint": [GROUND | {"trend": 1}, PLATE]}]}, "a joint fit has none"),
        ({"filters": [GROUND | {"interpolate": True}]}, "means of bins alone"),
        ({"filters": [BINS | {"prefilter": 1}]}, "Add interpolate"),
        ({"filters": [{"joint": [INTERPOLATED, PLATE]}]}, "no least-squares fit"),
        ({"filters": [{"joint": [BINS | {"flags": "map"}, PLATE]}]}, "one set of flags"),
        ({"filters": [{"kind": "polynomial", "method": "quadrature"}]}, "abscissa: time"),
        ({"filters": [DEMODULATE] * 2}, "twice"),
        ({"filters": [GROUND], "order": 5}, "observer.order: filters are given too"),
    ],
)
def test_bad_filters_are_refused_with_their_cure(observer, cause):
    with pytest.raises(InputError, match=cause):
        parse_config({"observer": observer})


def test_one_polynomial_is_the_same_work_however_it_is_written():
    def work(**observer):
        kind = parse_config({"observer": observer}).observer
        again = parse_config({"observer": kind.model_dump(mode="json")}).observer
        assert again.dependencies() == kind.dependencies()
        return fingerprint(kind.coverage_dependencies(), *kind.dependencies())

    assert work() == work(filters=[{"kind": "polynomial", "order": 5, "abscissa": "azimuth"}])
    assert work(order=3, abscissa="time") == work(filters=[{"joint": [POLYNOMIAL]}])
    assert work(order=None) == work(filters=[])
    chains = [GROUND, PLATE], [PLATE, GROUND], [{"joint": [GROUND, PLATE]}], [GROUND], [BINS], []
    assert len({work(filters=filters) for filters in chains}) == len(chains)


def test_a_chain_asks_for_more_time_and_memory_unless_it_was_timed(tmp_path):
    def costs(filters):
        plan = before_any_job(tmp_path, SMALL["observer"] | {"filters": filters}).plan
        each = Rates(start=0, synthesis=0), Rates(start=0, synthesis=0, measured=True)
        return [Costs(plan, sizes_of(plan), rates).call(8) for rates in each]

    (plain_guess, plain_timed), (guess, timed) = costs([POLYNOMIAL]), costs([PLATE, COMMON])
    assert plain_guess.seconds == plain_timed.seconds == timed.seconds < guess.seconds / 2
    assert guess.memory_mb > plain_guess.memory_mb + 100


def test_a_functions_content_counts_and_its_path_does_not(tmp_path, python):
    def work(line):
        run = before_any_job(tmp_path, SMALL["observer"] | {"filters": [line]})
        return run.context.fingerprints.observer(run.config.receivers[0])

    (tmp_path / "copy.py").write_text(FUNCTIONS)
    copy = {"kind": "python", "function": f"{tmp_path}/copy.py:echo"}
    assert (before := work(python("echo"))) == work(copy)
    (tmp_path / "copy.py").write_text(FUNCTIONS.replace("0.4", "0.5"))
    assert work(copy) != before


@pytest.mark.parametrize("filters", [[POLYNOMIAL], [GROUND], [COMMON], [HIGHPASS, COMMON]], ids=str)
def test_a_split_is_filtered_as_its_whole_observations_are(filters, tmp_path):
    """It would not be if a block cut through what a filter takes together."""
    survey = vars(BRIEF) | {"observations": 28, "detectors": 2 if filters[0] is POLYNOMIAL else 66}
    kind, setup = TimestreamKind(survey=survey, filters=filters), Setup("r", NSIDE, tmp_path)
    scan, skies = GroundScan(kind.built_in_flight, "r"), MapSkies(SKIES[:1])
    pairs = np.arange(survey["detectors"] // 2)
    first = observer(Blocks(scan.observation(index, pairs) for index in (0, 1)), filters)
    found = kind.part_observer(setup, Part(0)).bin(skies, PIXELS)
    assert_close(found.T, first.bin(skies, PIXELS).T)


def test_a_file_of_format_3_gives_its_maps():
    folder = ROOT / "tests/data/pointing-3"
    kind = TimestreamKind(
        pointing=str(folder / "pointing.h5"),
        filters=[{"joint": [GROUND, POLYNOMIAL | {"stokes": "I"}]}],
    )
    observer = kind.observer(Setup("r", NSIDE, folder))
    assert observer.scan.block(0).detectors.stokes.tolist() == [0, 3, 4]
    found = observer.observe(MapSkies(np.cos(np.arange(3 * 768.0)).reshape(1, 3, -1)), PIXELS)
    assert_close(found.T, np.load(folder / "expected.npz")["maps"])


def test_a_file_of_format_4_gives_its_maps():
    folder, line = ROOT / "tests/data/pointing-4", {"kind": "counter_1_over_f"}
    scan = PointingFile(folder / "pointing.h5")
    sky = np.cos(np.arange(3 * 768.0)).reshape(1, 3, -1)
    assert_close(observe(scan, [POLYNOMIAL, line], sky), np.load(folder / "expected.npz")["maps"])
