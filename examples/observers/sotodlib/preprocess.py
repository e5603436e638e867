"""A small telescope's sotodlib pipeline, on simulated observations.

`python preprocess.py [FOLDER]` writes their pointing file, and modemix calls `reobserve`.
"""

import functools
import sys
from pathlib import Path

import numpy as np
from so3g.proj import Ranges, RangesMatrix
from sotodlib import coords, core, hwp, tod_ops
from sotodlib.coords.healpix_utils import get_geometry
from sotodlib.tod_ops import azss, filters, sub_polyf

import modemix

STREAMS = "dsT", "demodQ", "demodU"
#: 2020-11-01, 0 h UTC.
MIDNIGHT = 1604188800


def observation(hour, azimuth, *, detectors=24, minutes=10, rate=10, spin=0.9, seed=0):
    """A scan of 60° at 1.5°/s, with turnarounds, glitches, and unequal weights and knees."""
    rng, time = np.random.default_rng(seed), np.arange(round(60 * minutes * rate)) / rate
    names = [f"det{index}" for index in range(detectors)]
    obs = core.AxisManager(core.LabelAxis("dets", names), core.OffsetAxis("samps", len(time)))
    along, each = [(0, "samps")], [(0, "dets")]
    obs.wrap("timestamps", MIDNIGHT + 3600 * hour + time, along)
    wander = 0.02 * np.sin(time / 7)
    obs.wrap("hwp_angle", (2 * np.pi * spin * time + wander) % (2 * np.pi), along)

    boresight = core.AxisManager(obs.samps)
    swing = np.arcsin(0.999 * np.sin(2 * np.pi * time / 80.3)) / np.arcsin(0.999)
    for name, degrees in {"az": azimuth + 30 * swing, "el": 50, "roll": 20 * seed}.items():
        boresight.wrap(name, np.radians(degrees + 0 * time), along)
    obs.wrap("boresight", boresight)

    plane, place = core.AxisManager(obs.dets), np.arange(detectors)
    offset = np.radians(15) * np.sqrt((place + 0.5) / detectors) * np.exp(2.4j * place)
    plane.wrap("xi", offset.real, each).wrap("eta", offset.imag, each)
    obs.wrap("focal_plane", plane.wrap("gamma", rng.uniform(0, np.pi, detectors), each))
    for name, low, high in ("det_weights", 0.5, 2), ("fknee", 0.02, 0.06), ("alpha", 1, 2.5):
        obs.wrap(name, rng.uniform(low, high, detectors), each)

    obs.wrap("flags", core.FlagManager.for_tod(obs))
    turning = np.abs(swing) > 0.94
    rightward = np.gradient(swing) > 0
    for name, mask in (
        ("turnarounds", turning),
        ("right_scan", rightward),
        ("left_scan", ~rightward),
    ):
        obs.flags.wrap(name, Ranges.from_mask(mask), along)
    glitches = (rng.random((detectors, int(time[-1]) + 1)) < 0.01)[:, time.astype(int)]
    ends = (time < 10) | (time > time[-1] - 10)
    for name, mask in ("glitches", glitches), ("glitch_flags", glitches | turning | ends):
        obs.flags.wrap(name, RangesMatrix.from_mask(mask), [(0, "dets"), (1, "samps")])
    return obs


@functools.cache
def simulated(**options):
    """One patch, rising and setting."""
    return [observation(2.2, 125, **options), observation(7.8, 235, seed=1, **options)]


def projection(obs, nside):
    geometry, cuts = get_geometry(nside, ordering="RING"), obs.flags.glitch_flags
    return coords.P.for_tod(obs, geom=geometry, cuts=cuts, hwp=True)


def scan(obs, pointing, sky):
    """A copy of an observation, whose signal is a RING map (3, npix) as the plate modulates it."""
    i, q, u = np.asarray(sky, np.float64)
    signal, angle = pointing.from_map(i[None], comps="T"), 4 * obs.hwp_angle
    signal += pointing.from_map(np.array([q, u]), comps="QU") * np.float32(np.cos(angle))
    signal += pointing.from_map(np.array([u, -q]), comps="QU") * np.float32(np.sin(angle))
    return obs.copy().wrap("signal", signal, [(0, "dets"), (1, "samps")])


def remove_ground(obs, name, **options):
    """The tapers last 8 s and 1 s, as sotodlib's defaults do at 200 Hz."""
    rate = 1 / np.median(np.diff(obs.timestamps))
    options = {"flags": "glitch_flags", "merge_stats": False, "merge_model": False} | options
    tapers = {"apodize_edges_samps": round(8 * rate), "apodize_flags_samps": round(rate)}
    azss.get_azss(obs, name, subtract_in_place=True, **tapers | options)


def preprocess(obs):
    """reference.yaml has the same steps in modemix's words."""
    hwp.demod_tod(obs)
    for name in STREAMS:
        remove_ground(obs, name)
        sub_polyf.subscan_polyfilter(obs, 1, signal_name=name, mask="glitches")
    for name in STREAMS[1:]:
        counter = filters.counter_1_over_f(obs.fknee, obs.alpha)
        obs[name] = tod_ops.fourier_filter(obs, counter, signal_name=name)


def binned(obs, pointing):
    """The weighted sums of I, Q and U, as in `coords.demod.make_map`."""
    i, q, u = (
        pointing.to_map(signal=np.float32(obs[name]), comps=comps, det_weights=obs.det_weights)
        for name, comps in zip(STREAMS, ("T", "QU", "QU"), strict=True)
    )
    return np.array([i[0], q[0] - u[1], q[1] + u[0]])


def observe(observations, sky, steps=preprocess):
    """Scan one RING map (3, npix), take each observation through the `steps`, and bin."""
    nside, sums, weights = round((sky.shape[1] / 12) ** 0.5), 0, 0
    for obs in observations:
        pointing = projection(obs, nside)
        steps(obs := scan(obs, pointing, sky))
        sums += binned(obs, pointing)
        weights += pointing.to_weights(comps="T", det_weights=obs.det_weights)[0]
    return sums / np.where(weights > 0, weights, np.inf)


def reobserve(maps, receiver):
    """What modemix calls."""
    return np.array([observe(simulated(), sky) for sky in maps])


def write_pointing(observations, path):
    modemix.import_sotodlib(
        observations, path, filter_flags="glitches", knee="fknee", slope="alpha"
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results-sotodlib-inputs")
    write_pointing(simulated(), folder / "pointing.h5")
