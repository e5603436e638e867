"""A TOAST filter-and-bin pipeline on a small ground observation, as a modemix observer."""

import functools
from datetime import UTC, datetime, timedelta

import astropy.units as u
import healpy as hp
import numpy as np
import toast
from astropy.utils import iers
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule import GroundScan, GroundSchedule

NSIDE = 16
ORDER = 3
RCOND = 1e-3

# The tables that come with astropy cover these dates, and compute nodes have no network.
iers.conf.auto_download = False
iers.conf.auto_max_age = None


def simulate(hwp_rpm=7.3, minutes=8, matched_pairs=False):
    """The same patch rising and setting, with 38 unequal detectors and some flagged samples.

    The two detectors of `matched_pairs` have one weight and one set of flags.
    """
    rng = np.random.default_rng(1)
    plane = fake_hexagon_focalplane(n_pix=19, width=30 * u.deg, sample_rate=2 * u.Hz)
    table = plane.detector_data
    table["pol_leakage"] = rng.uniform(0, 0.2, len(table))
    table.remove_column("pol_efficiency")
    table["psd_net"] *= rng.uniform(0.5, 2, len(table))
    if matched_pairs:
        table["psd_net"][1::2] = table["psd_net"][::2]
    site = toast.GroundSite("atacama", -22.96 * u.deg, -67.79 * u.deg, 5200 * u.m)
    midnight = datetime(2020, 11, 1, tzinfo=UTC)
    scans = [
        GroundScan(
            name=name,
            start=midnight + timedelta(hours=hour),
            stop=midnight + timedelta(hours=hour, minutes=minutes),
            boresight_angle=turn * u.deg,
            az_min=(azimuth - 40) * u.deg,
            az_max=(azimuth + 40) * u.deg,
            el=50 * u.deg,
        )
        for name, hour, azimuth, turn in [("rising", 2.2, 125, 0), ("setting", 7.8, 235, 20)]
    ]
    data = toast.Data(toast.Comm())
    toast.ops.SimGround(
        telescope=toast.Telescope("telescope", focalplane=plane, site=site),
        schedule=GroundSchedule(scans),
        scan_rate_az=1.5 * u.deg / u.s,
        hwp_angle="hwp_angle" if hwp_rpm else None,
        hwp_rpm=hwp_rpm,
    ).apply(data)
    toast.ops.DefaultNoiseModel().apply(data)
    for observation in data.obs:
        flags = observation.detdata["flags"].data
        flags[rng.random(flags.shape) < 0.05] |= 1
        if matched_pairs:
            flags[1::2] = flags[::2]
        else:
            observation.update_local_detector_flags({observation.local_detectors[3]: 1})
    return data


def filter_and_bin(data, **options):
    """TOAST's mapmaker, which removes a polynomial from each throw of the telescope."""
    pointing = toast.ops.PointingDetectorSimple()
    plate = "hwp_angle" if "hwp_angle" in data.obs[0].shared else None
    binning = toast.ops.BinMap(
        pixel_pointing=toast.ops.PixelsHealpix(
            detector_pointing=pointing, nside=NSIDE, nside_submap=NSIDE, nest=True
        ),
        stokes_weights=toast.ops.StokesWeights(
            detector_pointing=pointing, mode="IQU", hwp_angle=plate
        ),
        full_pointing=True,
    )
    return toast.ops.FilterBin(
        name="toast",
        binning=binning,
        poly_filter_order=ORDER,
        rcond_threshold=RCOND,
        write_map=False,
        write_hits=False,
        write_cov=False,
        write_rcond=False,
        keep_final_products=True,
        **options,
    )


def observe(data, sky, **filters):
    """Scan one RING map (3, npix) into timestreams, filter them, and bin them."""
    mapmaker = filter_and_bin(data, **filters)
    pixels, weights = mapmaker.binning.pixel_pointing, mapmaker.binning.stokes_weights
    toast.ops.BuildPixelDistribution(pixel_pointing=pixels, save_pointing=True).apply(data)
    weights.apply(data)
    # One submap holds the whole sphere.
    data["sky"] = toast.PixelData(data["pixel_dist"], np.float64, n_value=3, units=u.K)
    data["sky"].data[0] = hp.reorder(sky, r2n=True).T
    toast.ops.ScanMap(map_key="sky", zero=True).apply(data)
    mapmaker.apply(data)
    observed = hp.reorder(data["toast_filtered_map"].data[0].T, n2r=True)
    for key in list(data):
        del data[key]
    return observed


simulated = functools.cache(simulate)


def reobserve(maps, receiver):
    """What modemix calls."""
    return np.array([observe(simulated(), sky) for sky in maps])
