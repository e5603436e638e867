"""Many simulated data sets, each with a new sky and new noise, against their stated errors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation
from scipy.stats import kstest

import modemix
from modemix.bandpowers.covariance.positive import solve
from modemix.bandpowers.white_noise import split_noise
from modemix.experiment.data import DataMaps
from modemix.experiment.simulated_data import simulated_skies
from modemix.grids import as_grid
from modemix.grids.pixels import rows_in
from modemix.observe.coverage import invert
from modemix.observe.timestream.scans.flight import FlightScan
from modemix.spectra import SPECTRA
from modemix.stages.run import Run

#: How many of the flight's 14 splits go into each of the data's. Four are unequal in depth.
GROUPS = {4: [2, 3, 4, 5], 14: [1] * 14}
# The 1/f noise has its knee at so many cycles in a sweep, and its power falls as f⁻².
_KNEE, _ORDER = 12, 5


def _merged(inverses: np.ndarray, splits: int) -> np.ndarray:
    """The N⁻¹ (splits, pixels, 3, 3) of groups of the flight's splits."""
    starts = np.cumsum([0, *GROUPS[splits][:-1]])
    return np.linalg.pinv(np.add.reduceat(np.linalg.pinv(inverses), starts), hermitian=True)


class Stripes:
    """White and 1/f noise in one receiver's timestreams, filtered and binned for each split."""

    def __init__(self, run: Run, receiver: str, splits: int) -> None:
        scan, pixels = (
            FlightScan(run.config.observer.built_in_flight, receiver),
            run.experiment.pixels,
        )
        group = np.repeat(range(splits), GROUPS[splits])[scan.labels]
        rows, weights, bases = [], [], []
        for index, block in enumerate(map(scan.block, range(len(scan)))):
            plane, good = block.detectors, ~block.flags
            turn = Rotation.from_quat(block.boresight).as_matrix()
            axes = np.einsum("tij,djk->kdti", turn, Rotation.from_quat(plane.quats).as_matrix())
            east = np.cross([0, 0, 1], axes[2])
            alpha = np.arctan2((axes[0] * east).sum(2), (axes[0] * np.cross(east, axes[2])).sum(2))
            psi = 2 * (alpha + 2 * block.plate + plane.angle[:, None])
            row = rows_in(pixels, as_grid(run.config.nside).pixels_at(axes[2].reshape(-1, 3)))
            rows.append(np.where(good.ravel() & (row >= 0), row + group[index] * len(pixels), -1))
            weights.append(np.array([np.ones_like(psi), np.cos(psi), np.sin(psi)]).reshape(3, -1))
            x = 2 * (block.azimuth - block.azimuth.min()) / np.ptp(block.azimuth) - 1
            design = good[..., None] * np.polynomial.legendre.legvander(x, _ORDER)
            bases.append(np.linalg.qr(design)[0])
        row, weight = np.concatenate(rows), np.concatenate(weights, axis=1)
        used, self._bases = np.flatnonzero(row >= 0), np.concatenate(bases, dtype=np.float32)
        where = (3 * row[used] + np.arange(3)[:, None]).ravel(), np.tile(used, 3)
        shape = 3 * splits * len(pixels), len(row)
        self._binning = scipy.sparse.csr_array((weight[:, used].ravel(), where), shape, np.float32)
        normal = (self._binning @ weight.T).reshape(splits, len(pixels), 3, 3)
        self.inverses = invert(normal.reshape(-1, 3, 3), 1e-3).reshape(normal.shape)
        length = self._bases.shape[1]
        cycles = np.arange(length) / 2
        cosines = np.cos(np.pi * np.outer(range(length), np.arange(length) + 0.5) / length)
        amplitude = np.sqrt((1 + (_KNEE / np.maximum(cycles, 0.5)) ** 2) * 2 / length)
        self._colour = (amplitude[:, None] * cosines).astype(np.float32)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """(splits, pixels, 3), for white noise of unit variance in each sample."""
        stream = rng.standard_normal(self._bases.shape[:2], dtype=np.float32) @ self._colour
        stream -= np.einsum("ntk,nk->nt", self._bases, (stream[:, None] @ self._bases)[:, 0])
        binned = (self._binning @ stream.ravel()).reshape(*self.inverses.shape[:3], 1)
        return (self.inverses @ binned)[..., 0]


def data_sets(
    run: Run, bands: Sequence[str], splits: int, count: int, *, stripes: bool = False, seed: int = 0
) -> Iterator[modemix.Bandpowers]:
    """For a finished run with one receiver in each band, whose flight simulates its data."""
    config, data, rng = run.config, DataMaps(run.experiment), np.random.default_rng(seed)
    depth, skies, noises = data.settings.simulate.noise, [], []
    for band in bands:
        maps, _, inverses = simulated_skies(run.experiment, run.plan.splitting, band, count)
        skies.append(maps[0])
        inverses = _merged(inverses, splits)
        if stripes:
            own = Stripes(run, config.receivers_in(band)[0].name, splits)
            white = split_noise(own.inverses, depth, config.nside, rng)[..., 1:, 0]
            variance = np.einsum("spii->spi", own.inverses)[..., 1:]
            scale = np.sqrt(np.mean(white[variance > 0] ** 2 / variance[variance > 0]))
            noises.append(lambda own=own, scale=scale: scale * own.draw(rng))
        else:
            noises.append(lambda n=inverses: split_noise(n, depth, config.nside, rng)[..., 0])
    analysis, windows = run.bandpowers.data_analysis.prepared(data, list(bands), SPECTRA)
    info = {"frequencies": data.frequencies, "dust": vars(data.settings.fiducial_dust)}
    for index in range(count):
        found = analysis(
            np.array([sky[..., index] + noise() for sky, noise in zip(skies, noises, strict=True)])
        )
        yield replace(found, info=found.info | info, function_windows=windows)


def honesty(sets: Iterator[modemix.Bandpowers]) -> dict[str, Any]:
    """Each data set's figures, stacked along a first axis."""
    rows: dict[str, list[Any]] = {}
    for found in sets:
        residual, fit = found.cl - found.predict(found.fiducial), modemix.fit(found)
        held = np.isfinite(residual.ravel())
        flat = residual.ravel()[held]
        chi2 = flat @ solve(found.total_covariance[np.ix_(held, held)], flat) / len(flat)
        nulls = [
            [
                [null.chi_squared(pair, one)[2] for one in (*SPECTRA, SPECTRA)]
                for pair in null.tested
            ]
            for null in found.nulls.values()
        ]
        own = {"residual": residual, "error": found.total_error, "chi2": chi2, "r": fit.r}
        own |= {"nulls": np.array(nulls)[..., -1], "nulls by spectrum": np.array(nulls)[..., :-1]}
        own |= {"r_error": fit.r_error, "matrix_error": found.matrix_error}
        for key, value in own.items():
            rows.setdefault(key, []).append(value)
    return {key: np.array(values) for key, values in rows.items()}


def bias_pulls(found: dict[str, Any]) -> np.ndarray:
    """(pairs, 6, bins): the mean residual, over its error and that of the matrices together."""
    residuals = found["residual"]
    error = residuals.std(axis=0, ddof=1) / len(residuals) ** 0.5
    return residuals.mean(axis=0) / np.hypot(error, found["matrix_error"][0])


def error_figures(found: dict[str, Any]) -> dict[str, Any]:
    """Stated over scatter is the root of the mean ratio of variances, over pairs and bins."""
    scatter = found["residual"].std(axis=0, ddof=1)
    ratio = (found["error"] ** 2).mean(axis=0) / scatter**2
    nulls, each = found["nulls"].reshape(len(found["nulls"]), -1).T, found["nulls by spectrum"]
    bias = np.abs(found["residual"].mean(axis=0) / scatter)
    return {
        "chi2 per bandpower": float(found["chi2"].mean()),
        f"stated/scatter {'/'.join(SPECTRA)}": (np.nanmean(ratio[..., 1:], (0, 2)) ** 0.5).tolist(),
        "the same in bin 1": np.sqrt(np.nanmean(ratio[..., 0], axis=0)).tolist(),
        "the lowest bandpower's": np.sqrt(np.nanmin(ratio, axis=(0, 2))).tolist(),
        "the highest bandpower's": np.sqrt(np.nanmax(ratio, axis=(0, 2))).tolist(),
        "largest bias, in sigma of one set": np.nanmax(bias, axis=(0, 2)).tolist(),
        "the same over its own error": np.nanmax(np.abs(bias_pulls(found)), axis=(0, 2)).tolist(),
        "null probabilities: mean, below 0.05": [float(nulls.mean()), float((nulls < 0.05).mean())],
        "their mean for each spectrum": each.mean(axis=(0, 1, 2)).tolist(),
        "and the share below 0.05": (each < 0.05).mean(axis=(0, 1, 2)).tolist(),
        "null tests' KS probabilities": [float(kstest(one, "uniform").pvalue) for one in nulls],
    }


def fit_figures(found: dict[str, Any], r: float) -> dict[str, Any]:
    offset = found["r"] - r
    return {
        "sigma(r)": float(found["r_error"].mean()),
        "bias of r in sigma": float(offset.mean() / found["r_error"].mean()),
        "68% interval covers": float((np.abs(offset) < found["r_error"]).mean()),
    }
