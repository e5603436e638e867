"""Chains of ground filters beside TOAST's operators, on the same pointing, flags and weights.

Our time holds all the work: reading the pointing file, the pointing, the templates and their
solutions, scanning, filtering and binning. TOAST's leaves out its pointing, and the high-pass, for
which it has no operator. Times are those of the processor.
"""

import harness  # isort: skip

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import astropy.units as u
import ducc0
import numpy as np
import toast
from astropy.utils import iers
from toast import ops
from toast.schedule import GroundScan, GroundSchedule

from modemix import import_toast
from modemix.observe.timestream.kernel import empty_tiles
from modemix.observe.timestream.kind import TimestreamKind
from modemix.observe.timestream.observer import Timestream
from modemix.observe.timestream.pointing_file import PointingFile
from modemix.observe.timestream.scans import ground
from modemix.observe.timestream.scans.scan import Scan
from modemix.spectra import Array

NSIDE, MAPS, RATE, MINUTES, CUTOFF, REPEATS = 512, 128, 100, 15, 0.1, 2
PLATE, GROUND = {"kind": "plate", "harmonics": 8}, {"kind": "ground", "order": 10}
CUBIC = {"kind": "polynomial", "order": 3, "abscissa": "time"}
JOINT = [{"joint": [CUBIC, GROUND, PLATE]}]
CHAIN = [
    PLATE | {"trend": 0},
    GROUND,
    CUBIC,
    {"kind": "common_mode"},
    {"kind": "highpass", "frequency": CUTOFF},
]
_MASKS = {"shared_flag_mask": 15, "det_flag_mask": 7}


def simulate() -> Any:
    """One observation with a spinning plate. Each detector loses 3% to glitches of its own."""
    iers.conf.auto_download, iers.conf.auto_max_age = False, None
    rng, start = np.random.default_rng(0), datetime(2020, 11, 1, 2, tzinfo=UTC)
    plane = toast.instrument_sim.fake_hexagon_focalplane(
        n_pix=19, width=10 * u.deg, sample_rate=RATE * u.Hz
    )
    plane.detector_data["psd_net"] *= rng.uniform(0.5, 2, len(plane.detector_data))
    site = toast.GroundSite("site", -23 * u.deg, -68 * u.deg, 5200 * u.m)
    angles = {"az_min": 100 * u.deg, "az_max": 140 * u.deg, "el": 50 * u.deg}
    scan = GroundScan("rising", start, start + timedelta(minutes=MINUTES), **angles)
    data = toast.Data(toast.Comm())
    ops.SimGround(
        telescope=toast.Telescope("telescope", focalplane=plane, site=site),
        schedule=GroundSchedule([scan]),
        hwp_angle="hwp_angle",
        hwp_rpm=121,
    ).apply(data)
    ops.DefaultNoiseModel().apply(data)
    flags, width = data.obs[0].detdata["flags"].data, RATE // 4
    glitches = rng.random((len(flags), flags.shape[1] // width + 1)) < 0.03
    flags |= np.repeat(glitches, width, axis=1)[:, : flags.shape[1]]
    return data


class _OnlyFilter(ops.FilterBin):
    """Without the maps of hits and covariance, which one map of many need not make again."""

    regressing = 0.0

    def _regress_templates(self, *arguments: Any) -> None:
        regress = super()._regress_templates
        self.regressing += _seconds(lambda: regress(*arguments))

    def _bin_map(self, *arguments: Any, **options: Any) -> None:
        pass


class Toast:
    """A sky on some RING `pixels`, and the operators that take it to N times its filtered map."""

    def __init__(self, data: Any, pixels: Array, sky: Array) -> None:
        pointing = ops.PointingDetectorSimple()
        binning = ops.BinMap(
            pixel_pointing=ops.PixelsHealpix(detector_pointing=pointing, nside=NSIDE),
            stokes_weights=ops.StokesWeights(
                detector_pointing=pointing, mode="IQU", hwp_angle="hwp_angle"
            ),
            full_pointing=True,
        )
        ops.BuildPixelDistribution(pixel_pointing=binning.pixel_pointing, save_pointing=True).apply(
            data
        )
        binning.stokes_weights.apply(data)
        nested = ducc0.healpix.Healpix_Base(NSIDE, "RING").ring2nest(pixels)
        self._data, self._places = data, data["pixel_dist"].global_pixel_to_submap(nested)
        data["sky"] = toast.PixelData(data["pixel_dist"], np.float64, n_value=3, units=u.K)
        data["sky"].data[self._places] = sky
        orders = {"poly_filter_order": 3, "ground_filter_order": 10, "hwp_filter_order": 8}
        self.joint = [_OnlyFilter(binning=binning, **orders)]
        self.chain = [
            ops.HWPFilter(filter_order=8, trend_order=0, **_MASKS),
            ops.GroundFilter(filter_order=10, trend_order=None, **_MASKS),
            ops.PolyFilter(order=3, **_MASKS),
            ops.CommonModeFilter(**_MASKS),
        ]

    def _highpass(self) -> None:
        observation = self._data.obs[0]
        n, shared = observation.n_local_samples, observation.shared["flags"].data
        for signal, flags in zip(
            *(observation.detdata[key].data for key in ("signal", "flags")), strict=True
        ):
            good = np.flatnonzero((flags | shared) == 0)
            modes = np.fft.rfft(np.interp(np.arange(n), good, signal[good]))
            signal[:] = np.fft.irfft(modes * (np.arange(len(modes)) >= CUTOFF * n / RATE), n)

    def run(self, filters: list[Any]) -> tuple[float, float, Array]:
        """Its seconds to scan and bin, those to filter, and the map (pixels, 3)."""
        data, self.joint[0].regressing = self._data, 0.0
        data.pop("zmap", None)
        scanning = _seconds(lambda: ops.ScanMap(map_key="sky", zero=True).apply(data))
        filtering = _seconds(lambda: [one.apply(data) for one in filters])
        if filters is self.chain:
            self._highpass()
        mapmaker = ops.BuildNoiseWeighted(pixel_dist="pixel_dist", zmap="zmap", **_MASKS)
        binning = _seconds(lambda: mapmaker.apply(data))
        return scanning + binning, filtering, data["zmap"].data[self._places]


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _observer(scan: Scan, filters: list[Any], nside: int = NSIDE) -> Timestream:
    return Timestream(scan, nside, filters=TimestreamKind(filters=filters).chain.filters)


def compare(data: Any, path: Path) -> dict[str, Any]:
    scan = PointingFile(path)
    hit = _observer(scan, []).coverage.pixels
    sky, binned = empty_tiles(len(hit), MAPS), empty_tiles(len(hit), MAPS)
    sky[:] = np.random.default_rng(0).standard_normal(sky.shape, dtype=np.float32)
    peer, found = Toast(data, hit, sky[0, :, :, 0]), {}
    for name, filters, theirs in ("joint", JOINT, peer.joint), ("chain", CHAIN, peer.chain):
        observer, times = _observer(scan, filters), []

        def ours(tiles: int, observer: Timestream = observer) -> float:
            binned[:] = 0
            return _seconds(lambda: observer.add_filtered(sky[:tiles], binned[:tiles], hit))

        for _ in range(REPEATS):
            ends, filtering, expected = peer.run(theirs)
            solved = ends + peer.joint[0].regressing
            times.append([ends + filtering, solved, ours(1), ours(len(sky))])
        difference = np.abs(binned[0, :, :, 0] - expected).max() / expected.std()
        if difference > 1e-4:
            sys.exit(f"{name}: the maps differ by {difference:.1g}, so times cannot be compared.")
        toasts, solved, single, batch = np.min(times, axis=0).tolist()
        found[name] = {
            "speedup_vs_toast": toasts * MAPS / batch,
            "speedup_single_map": toasts / single,
            "ns_per_sample_per_map": 1e9 * batch / MAPS / scan.samples,
            "toast_ns_per_sample_per_map": 1e9 * toasts / scan.samples,
            "difference_from_toast": float(difference),
        }
        if theirs is peer.joint:
            # FilterBin builds and inverts its templates' covariance anew for every map.
            found[name]["speedup_if_toast_kept_its_templates"] = solved * MAPS / batch
    return found | {"nside": NSIDE, "maps": MAPS, "samples": scan.samples}


def megabytes(observations: int) -> float:
    """The most that the chain allocates for 16 maps, on a built-in survey of this length."""
    survey = ground.GroundSurvey(
        observations=observations, detectors=2, sample_rate=1, plate_frequency=0.09
    )
    observer = _observer(ground.GroundScan(survey, "receiver"), CHAIN, 64)
    hit = observer.coverage.pixels
    sky, binned = empty_tiles(len(hit), 16), empty_tiles(len(hit), 16)
    tracemalloc.start()
    observer.add_filtered(sky, binned, hit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure() -> dict[str, Any]:
    toast.utils.Environment.get().set_log_level("WARNING")
    with tempfile.TemporaryDirectory() as folder:
        import_toast(data := simulate(), path := Path(folder) / "pointing.h5")
        found = compare(data, path)
    return found | {"megabytes": {f"{count} observations": megabytes(count) for count in (6, 60)}}


if __name__ == "__main__":
    harness.main(measure)
