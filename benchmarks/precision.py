"""`precision` over 20 seeds: the true error against exact columns, beside the stated one."""

import harness  # isort: skip

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import healpy as hp
import numpy as np

import modemix
from modemix.transfer.precision import SKIES

PAIR, GOAL = "150x150", 0.1
SETTINGS = {
    "nside": 32,
    "bins": [8, 20, 32, 44, 56, 68],
    "buffer": 20,
    "matrices": ["interp"],
    "receivers": [{"name": "telescope", "band": 150, "fwhm": 90}],
    "observer": {"flight": {"sweeps": 200, "detectors": 12, "sample_rate": 10}},
    "check_observer": False,
    "jobs": {"columns": 100, "realizations": 200},
}
PURE_B = {
    "mask": {"ra": [18, 80], "dec": [-55, -15], "apodize": 10},
    "estimator": {"kind": "master", "purify_b": True},
}


def common_mode(maps: np.ndarray, receiver: str) -> np.ndarray:
    """Three detectors 20° apart along each ring, less their mean. Its gain ripples with m."""
    nside, filtered = hp.npix2nside(maps.shape[-1]), np.empty_like(maps)
    for start, length in zip(*hp.ringinfo(nside, np.arange(1, 4 * nside))[:2], strict=True):
        ring, turn = np.s_[..., start : start + length], np.radians(20) * np.arange(length // 2 + 1)
        gain = 1 - ((1 + 2 * np.cos(turn)) / 3) ** 2
        filtered[ring] = np.fft.irfft(gain * np.fft.rfft(maps[ring]), length)
    return filtered


CASES = {
    "PolSpice": (SETTINGS, None),
    "MASTER, pure B": (SETTINGS | PURE_B, None),
    "PolSpice, rippling gain": (SETTINGS, common_mode),
}


def truth(settings: dict[str, Any], observer: Any, skies: int = 400) -> tuple[Any, Any]:
    """Each sky's exact bandpowers and their scatter between Gaussian skies, (skies, 6, bins)."""
    exact = {"matrices": ["full"], "sampling": "stratified", "realizations": 10**4}
    matrix = modemix.measure(settings | exact, observer, progress=False)[PAIR]["full"]
    scatters = []
    for name in ("lcdm", "dust"):
        tested = {"matrices": ["binned", "interp"], "realizations": 2, "validation": {name: skies}}
        found = modemix.measure(settings | tested | {"seed": 99}, observer, progress=False)
        scatters.append(found._shared._tests[1][:, 0].std(axis=0, ddof=1))
    return predictions(matrix, settings), np.array(scatters)


def predictions(matrix: modemix.TransferMatrix, settings: dict[str, Any]) -> np.ndarray:
    bins, skies = modemix.Bins(tuple(settings["bins"])), (modemix.lcdm(), modemix.dust(3000))
    return np.array([matrix.bandpowers(matrix.apply(cl), bins) for cl in skies])


def over_seeds(
    settings: dict[str, Any],
    observer: Any,
    true: tuple[Any, Any],
    seeds: int,
    goal: float = GOAL,
    first: int = 0,
) -> dict[str, Any]:
    (exact, scatter), errors, stated, maps = true, [], [], []
    for seed in range(first, first + seeds):
        chosen = {"precision": goal, "seed": seed}
        matrix = modemix.measure(settings | chosen, observer, progress=False)[PAIR]["interp"]
        errors.append((predictions(matrix, settings) - exact) / scatter)
        told = matrix.info["precision"]
        stated.append([list(told["error"][sky].values()) for sky in SKIES])
        maps.append(told["maps"])
    errors, stated = np.array(errors), np.array(stated)
    rms = np.sqrt((errors**2).mean(axis=3))
    is_met = (rms.max(axis=(1, 2)) <= goal) & (np.abs(errors).max(axis=(1, 2, 3)) <= 2 * goal)
    true, told = (np.sqrt((one**2).mean(axis=(0, 3))) for one in (errors, stated))
    bias = errors.mean(axis=0)
    # What the seeds' own scatter gives to that mean is taken off.
    beyond_chance = (bias**2 - errors.var(axis=0, ddof=1) / seeds).mean()
    return {
        "maps: least, median, most": np.percentile(maps, [0, 50, 100]).tolist(),
        "seeds that meet it": int(is_met.sum()),
        "true over stated": float(np.linalg.norm(true) / np.linalg.norm(told)),
        "true, rms over bins": dict(zip(SKIES, true.tolist(), strict=True)),
        "stated, rms over bins": dict(zip(SKIES, told.tolist(), strict=True)),
        "bias, rms in sigma": float(np.sign(beyond_chance) * np.abs(beyond_chance) ** 0.5),
    }


def _case(name: str) -> dict[str, Any]:
    """The margins of the method were set on the seeds below 20."""
    return over_seeds(*CASES[name], truth(*CASES[name]), 20, first=100)


def measure() -> dict[str, Any]:
    with ProcessPoolExecutor(2) as pool:
        return dict(zip(CASES, pool.map(_case, CASES), strict=True))


if __name__ == "__main__":
    harness.main(measure)
