"""Slow, obvious implementations that the fast ones are compared with."""

import healpy as hp
import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation


def pointing(block, detector, nside):
    """Each sample's pixel and its (I, Q, U) weights, from rotation matrices."""
    plane = block.detectors
    turn = Rotation.from_quat(block.boresight) * Rotation.from_quat(plane.quats[detector])
    sight, polarization = turn.apply([0, 0, 1]), turn.apply([1, 0, 0])
    east = np.cross([0, 0, 1], sight)
    south = np.cross(east, sight)
    alpha = np.arctan2((polarization * east).sum(1), (polarization * south).sum(1))
    psi = alpha + 2 * block.plate + plane.angle[detector]
    gain = plane.efficiency[detector]
    weights = np.array([np.ones(len(psi)), gain * np.cos(2 * psi), gain * np.sin(2 * psi)])
    return hp.vec2pix(nside, *sight.T), weights


def reobserve(scan, sky, order=5, abscissa="azimuth", rcond=1e-3):
    """Scan one map (3, npix), fit each sweep by least squares, and bin what is left."""
    npix = sky.shape[1]
    normal, binned = np.zeros((npix, 3, 3)), np.zeros((npix, 3))
    for block in map(scan.block, range(len(scan))):
        for detector, weight in enumerate(block.detectors.weight):
            pixels, weights = pointing(block, detector, hp.npix2nside(npix))
            for start, stop in block.sweeps:
                good = start + np.flatnonzero(~block.flags[detector, start:stop])
                if not len(good):
                    continue
                p, w = pixels[good], weights[:, good].T
                signal = (sky[:, p].T * w).sum(1)
                if order is not None:
                    x = (
                        np.unwrap(block.azimuth[good])
                        if abscissa == "azimuth"
                        else block.time[good]
                    )
                    x = 2 * (x - x.min()) / (np.ptp(x) or 1) - 1
                    design = np.polynomial.legendre.legvander(x, order)
                    signal = signal - design @ np.linalg.lstsq(design, signal, rcond=1e-13)[0]
                np.add.at(normal, p, weight * w[:, :, None] * w[:, None, :])
                np.add.at(binned, p, weight * w * signal[:, None])
    return _solved(normal, binned, rcond)


def _solved(normal, binned, rcond):
    eigenvalues = np.linalg.eigvalsh(normal)
    good = eigenvalues[:, 0] > rcond * eigenvalues[:, 2]
    out = np.zeros_like(binned)
    out[good] = np.linalg.solve(normal[good], binned[good][:, :, None])[:, :, 0]
    return out.T


def _scaled(x, good):
    return 2 * (x - x[good].min()) / (np.ptp(x[good]) or 1) - 1


def _templates(block, one, good, used, lowest):
    """The columns of one filter's design matrix, for one detector."""
    legvander, n = np.polynomial.legendre.legvander, len(good)
    if one["kind"] == "plate":
        angles = np.outer(block.plate, np.arange(1, one["harmonics"] + 1))
        return np.hstack([np.cos(angles), np.sin(angles)])
    azimuth = np.unwrap(block.azimuth)
    azimuth += 2 * np.pi * (azimuth.min() < 0)
    if one["kind"] == "polynomial":
        x, columns = azimuth if one["abscissa"] == "azimuth" else block.time, []
        for start, stop in block.sweeps:
            inside = (np.arange(n) >= start) & (np.arange(n) < stop)
            if (own := good & inside).any():
                order = min(one["order"], own.sum() - 1)
                columns.append(legvander(_scaled(x, own) * inside, order) * inside[:, None])
        return np.hstack(columns)
    if "order" in one:
        columns = legvander(_scaled(azimuth, used), one["order"])[:, lowest:]
    else:
        bins = azimuth // np.radians(one["bin_width"])
        columns = bins[:, None] == np.unique(bins)
    if not one.get("by_direction"):
        return columns
    rightward = np.zeros((n, 1), dtype=bool)
    for start, stop in block.sweeps:
        rightward[start:stop] = azimuth[stop - 1] > azimuth[start]
    return np.hstack([columns * rightward, columns * ~rightward])


def _fourier(block, row, signal, good, one):
    index, size = np.arange(len(good)), len(good)
    while one["kind"] != "highpass" and pow(2 * 3 * 5 * 7 * 11 * 13, 30, size):
        size += 1
    f = np.fft.rfftfreq(size, block.time[1] - block.time[0])
    if one["kind"] == "counter_1_over_f":
        knee = one.get("knee") or block.detectors.knee[row]
        gain = f ** one["slope"] / (f ** one["slope"] + knee ** one["slope"])
    elif width := one.get("width"):
        gain = np.sin(np.pi / 2 * np.clip((f - one["frequency"]) / width + 0.5, 0, 1)) ** 2
    else:
        gain = f >= one["frequency"]
    bridged = np.interp(index, index[good], signal[good])
    return np.fft.irfft(np.fft.rfft(bridged, size) * gain, size)[: len(good)]


def _lines_through_means(block, signal, good, width):
    azimuth = np.unwrap(block.azimuth)
    place = (azimuth + 2 * np.pi * (azimuth.min() < 0)) / np.radians(width)
    bins = np.unique(place[good] // 1)
    means = [signal[good & (place // 1 == one)].mean() for one in bins]
    return make_interp_spline(bins + 0.5, means, k=1)(place) if len(bins) > 1 else means[0]


def heeded(block, one):
    """The samples that one line of `observer.filters` uses, or with None that the map does."""
    usual = "none" if one and one.get("kind") == "counter_1_over_f" else "filter"
    name = "map" if one is None else one.get("joint", [one])[0].get("flags", usual)
    flags = block.flags if name == "map" or block.filter_flags is None else block.filter_flags
    good = np.full(flags.shape, name == "none")
    for start, stop in block.sweeps if name != "none" else ():
        good[:, start:stop] = ~flags[:, start:stop]
    return good


def apply_filter(block, signal, good, one):
    """Change the timestreams (detectors, samples) by one line of `observer.filters`."""
    if one.get("kind") == "common_mode":
        signal -= (signal * good).sum(0) / np.maximum(good.sum(0), 1)
        return
    members = one.get("joint", [one])
    lowest = sum(each["order"] + 1 for each in members if each["kind"] == "polynomial")
    for index, (row, own) in enumerate(zip(signal, good, strict=True)):
        if not own.any():
            continue
        if one.get("kind") in ("highpass", "counter_1_over_f"):
            row[:] = _fourier(block, index, row, own, one)
            continue
        if one.get("interpolate"):
            row -= _lines_through_means(block, row, own, one["bin_width"])
            continue
        design = np.hstack([_templates(block, each, own, good.any(0), lowest) for each in members])
        row -= design @ np.linalg.lstsq(1.0 * design[own], row[own], rcond=1e-11)[0]


def filter_and_bin(observations, sky, filters, rcond=1e-2):
    """Scan one map (3, npix), apply each filter or function in turn, and bin what is left."""
    npix = sky.shape[1]
    normal, binned = np.zeros((npix, 3, 3)), np.zeros((npix, 3))
    for block in observations:
        good = heeded(block, None)
        tracks = [pointing(block, row, hp.npix2nside(npix)) for row in range(len(good))]
        signal = np.array([(sky[:, pixels] * weights).sum(0) for pixels, weights in tracks])
        for one in filters:
            if callable(one):
                signal = one(signal * good)
            else:
                apply_filter(block, signal, heeded(block, one), one)
        for row, (pixels, weights) in enumerate(tracks):
            p, w = pixels[good[row]], weights.T[good[row]]
            weight = block.detectors.weight[row]
            np.add.at(normal, p, weight * w[:, :, None] * w[:, None, :])
            np.add.at(binned, p, weight * w * signal[row, good[row], None])
    return _solved(normal, binned, rcond)
