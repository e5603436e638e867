"""Slow, obvious implementations that the fast ones are compared with."""

import healpy as hp
import numpy as np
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
    eigenvalues = np.linalg.eigvalsh(normal)
    good = eigenvalues[:, 0] > rcond * eigenvalues[:, 2]
    out = np.zeros((npix, 3))
    out[good] = np.linalg.solve(normal[good], binned[good][:, :, None])[:, :, 0]
    return out.T
