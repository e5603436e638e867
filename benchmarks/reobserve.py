"""The re-observation kernel beside TOAST's compiled scan, filter and bin, on the same pointing."""

import harness  # isort: skip

import sys
from typing import Any

import numpy as np

from modemix.native.compiled import compiled
from modemix.native.vectors import LANES, add_scaled, load, store
from modemix.observe.timestream.kernel import ENTRY, empty_tiles, project
from modemix.observe.timestream.observer import ENTRIES_AT_A_TIME, Timestream
from modemix.observe.timestream.pointing import boresight_frame, point
from modemix.observe.timestream.scans.flight import SWEEP_SECONDS, Flight, FlightScan
from modemix.spectra import Array

NSIDE, ORDER, MAPS = 512, 5, 128
# What a job of examples/spider.yaml merges at a time, but with no glitches: the detectors then
# share their flags, and TOAST can share its fit among them.
FLIGHT = Flight(days=36 * SWEEP_SECONDS / 86400, sweeps=None, detectors=64, flagged=0)
_PEAK_STEPS = 10**7


class Toast:
    """The pointing as TOAST holds it, and the three kernels that its operators call."""

    def __init__(self, scan: FlightScan, hit: Array) -> None:
        from toast.intervals import interval_dtype

        blocks = [scan.block(index) for index in range(len(scan))]
        plane, length = blocks[0].detectors, len(blocks[0].time)
        shape = (len(plane.weight), len(blocks), length)
        pixels, weights = np.empty(shape, np.int32), np.ones((3, *shape))
        for b, block in enumerate(blocks):
            frame = boresight_frame(block, 0, length)
            for d, quat in enumerate(plane.quats):
                point(NSIDE, frame, quat, 0.0, 1.0, pixels[d, b], *weights[1:, d, b])
        self.flags = np.concatenate([block.flags for block in blocks], axis=1).astype(np.uint8)
        # Like ours, TOAST's map holds only the pixels that are hit.
        rows = np.searchsorted(hit, pixels.reshape(self.flags.shape))
        self.pixels = np.where(self.flags, -1, rows)
        self.weights = np.ascontiguousarray(np.moveaxis(weights, 0, -1)).reshape(*rows.shape, 3)
        self.scale, self.signal = plane.weight, np.zeros(rows.shape)
        self.starts = length * np.arange(len(blocks))
        self.stops = self.starts + length
        self.intervals = np.zeros(1, dtype=interval_dtype)
        self.intervals["last"] = rows.shape[1]

    def bin(self, sky: Array) -> Array:
        """The filtered timestreams of a map (pixels, 3), summed into pixels."""
        from toast import _libtoast as kernels

        every, submaps = np.arange(len(self.signal), dtype=np.int32), np.zeros(1, dtype=np.int64)
        kernels.ops_scan_map_float64(
            submaps, len(sky), sky[None], self.signal, every, self.pixels, every, self.weights,
            every, self.intervals, 1.0, True, False, False, False,
        )  # fmt: skip
        kernels.filter_polynomial(
            ORDER, self.flags[0], [*self.signal], self.starts, self.stops, False
        )
        binned = np.zeros((1, *sky.shape))
        kernels.build_noise_weighted(
            submaps, binned, every, self.pixels, every, self.weights, every, self.signal, every,
            self.flags, self.scale, 1, self.intervals, np.zeros(1, dtype=np.uint8), 0, False,
        )  # fmt: skip
        return binned[0]


@compiled("void(f4[::1], f4, i8)")
def _multiply_adds(values: Array, factor: float, steps: int) -> None:
    """Nothing but independent multiply-adds in registers: the most that this core can do."""
    a, b, c = load(values, 0, LANES), load(values, LANES, LANES), load(values, 2 * LANES, LANES)
    d, e = load(values, 3 * LANES, LANES), load(values, 4 * LANES, LANES)
    f, step = load(values, 5 * LANES, LANES), load(values, 6 * LANES, LANES)
    for _ in range(steps):
        a, b = add_scaled(step, factor, a), add_scaled(step, factor, b)
        c, d = add_scaled(step, factor, c), add_scaled(step, factor, d)
        e, f = add_scaled(step, factor, e), add_scaled(step, factor, f)
    for index, result in enumerate((a, b, c, d, e, f)):
        store(values, index * LANES, result)


def measure() -> dict[str, Any]:
    scan = FlightScan(FLIGHT, "receiver")
    # TOAST's polynomials are in time. Ours cost the same in time or in azimuth.
    observer = Timestream(scan, NSIDE, order=ORDER, abscissa="time")
    hit = observer.coverage.pixels
    toast, rows = Toast(scan, hit), np.arange(len(hit), dtype=np.int32)
    sky, removed = empty_tiles(len(hit), MAPS), empty_tiles(len(hit), MAPS)
    sky[:] = np.random.default_rng(0).standard_normal(sky.shape, dtype=np.float32)
    one = sky[0, :, :, 0].astype(np.float64)
    merged = observer.merger().merge(map(scan.block, range(len(scan))), ENTRIES_AT_A_TIME)
    assert merged
    assert len(merged.pixels) < ENTRIES_AT_A_TIME, "V must hold the whole scan"

    def kernel(tiles: int = len(sky)) -> None:
        for tile in range(tiles):
            project(merged.sweeps, merged.pixels, merged.v, sky[tile], (0, 3), rows, removed[tile])

    kernel()
    expected = toast.bin(one)
    ours = np.einsum("pij,pj->pi", observer.coverage.normal, one) - removed[0, :, :, 0]
    difference = np.abs(ours - expected).max() / np.abs(expected).max()
    if difference > 1e-4:
        sys.exit(f"The two maps differ by {difference:.1g}, so their times cannot be compared.")

    peer, batch, single, whole, whole_single, peak = harness.fastest(
        lambda: toast.bin(one),
        kernel,
        lambda: kernel(1),
        lambda: observer.add_removed(sky, removed, hit),
        lambda: observer.add_removed(sky[:1], removed[:1], hit),
        lambda: _multiply_adds(np.ones(7 * LANES, np.float32), 0.5, _PEAK_STEPS),
        repeats=5,
    )
    gigaflops = 4e-9 * ENTRY * len(merged.pixels) * MAPS / batch
    return {
        "speedup_vs_toast": peer * MAPS / batch,
        "speedup_with_pointing": peer * MAPS / whole,
        "speedup_single_map": peer / single,
        "speedup_single_map_with_pointing": peer / whole_single,
        "fraction_of_peak": gigaflops / (12e-9 * LANES * _PEAK_STEPS / peak),
        "gigaflops": gigaflops,
        "ns_per_sample_per_map": 1e9 * batch / MAPS / scan.samples,
        "toast_ns_per_sample_per_map": 1e9 * peer / scan.samples,
        "pointing_ns_per_sample": 1e9 * (whole - batch) / scan.samples,
        "difference_from_toast": float(difference),
        "nside": NSIDE,
        "maps": MAPS,
        "samples": scan.samples,
        "samples_per_sweep": int(toast.stops[0]),
    }


if __name__ == "__main__":
    harness.main(measure)
