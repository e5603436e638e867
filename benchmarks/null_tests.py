"""Null tests and noise-only errors, for splits that are filtered each in its own way."""

import harness  # isort: skip

import sys
from collections.abc import Callable
from typing import Any

import healpy as hp
import numpy as np

import modemix
from modemix.bandpowers.nulls import null_verdict

sys.path.append(str(harness.ROOT / "examples/with-planck"))
import telescope

SETS, SIGMA = 200, 0.3 * np.sqrt([[0.5], [1], [1]])
Noise = Callable[[np.random.Generator, int], np.ndarray]


def white(rng: np.random.Generator, nside: int) -> np.ndarray:
    return SIGMA * rng.normal(size=(3, 12 * nside**2))


def one_over_f(rng: np.random.Generator, nside: int) -> np.ndarray:
    """Isotropic, with a knee at ℓ = 40, and eight times as much of it in T."""
    cl = 0.3**2 * hp.nside2pixarea(nside) * (40 / np.maximum(np.arange(3 * nside), 2)) ** 2
    return white(rng, nside) + hp.synfast([4 * cl, cl, cl, 0 * cl], nside, new=True)


def stripes(rng: np.random.Generator, nside: int) -> np.ndarray:
    """A drift along each ring, of power 1/m², with some six times the white noise's variance."""
    theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
    orders = rng.normal(size=(3, 4 * nside, 40, 2)) @ [1.5, 1.5j] / np.maximum(np.arange(40), 2)
    drift, ring = (
        np.fft.irfft(orders, 512, norm="forward"),
        np.unique(theta, return_inverse=True)[1],
    )
    return white(rng, nside) + SIGMA * drift[:, ring, (phi / (2 * np.pi) * 512).astype(int)]


def observe(maps: np.ndarray, receiver: str, split: int) -> np.ndarray:
    return telescope.observe(maps, receiver, split % len(telescope.SPLITS))


def fails(found: modemix.Bandpowers) -> bool:
    return not null_verdict(found.nulls, [*found.pairs], found.spectra)[0]


class Splits:
    """Data sets of one band, whose skies and noise healpy makes."""

    def __init__(self, nside: int, count: int, **data: Any) -> None:
        self.nside, self._count, self._rng = nside, count, np.random.default_rng(0)
        self.settings = {
            "nside": nside,
            "mask": {"ra": [0, 110], "dec": [-65, -5], "apodize": 10},
            "bins": {"start": 12, "width": 12, "count": nside // 6},
            "buffer": 24,
            "pixel_window": False,
            "matrices": ["binned", "interp"],
            "realizations": 8,
            "interp": {"exact_below": 2},
            "validation": {},
            "estimator": "master",
            "observer": {"splits": count},
            "check_observer": False,
            "receivers": [{"name": "a", "fwhm": 120}],
            "jobs": {"columns": 30},
            "data": data or {"dust": 0},
        }
        self._matrices = modemix.measure(self.settings, observe, progress=False)
        np.random.seed(0)  # noqa: NPY002

    def sky(self) -> np.ndarray:
        cl = modemix.lcdm()[:4, : 3 * self.nside]
        sky = hp.synfast(cl, self.nside, new=True, fwhm=np.radians(2))
        return np.array([observe(sky[None], "a", split)[0] for split in range(self._count)])

    def noise(self, kind: Noise) -> np.ndarray:
        return np.array([kind(self._rng, self.nside) for _ in range(self._count)])

    def analyzed(self, maps: np.ndarray) -> modemix.Bandpowers:
        return modemix.analyze(self.settings, {"150": maps}, observe, self._matrices)

    def with_a_fault(self, name: str) -> modemix.Bandpowers:
        """The first half of the splits share a signal, which gives a null of 5σ in TT or BB."""
        index, rows = modemix.SPECTRA.index(name), [0] if name == "TT" else [1, 2]
        maps = self.sky() + self.noise(white)
        sound, fault = self.analyzed(maps).nulls["first_second"], np.zeros(maps.shape)
        fault[: self._count // 2, rows] = self.noise(white)[0, rows]
        # A fault that swamps all else shows how large a null it gives.
        loud = self.analyzed(maps + 1e3 * fault).nulls["first_second"].cl[0, index] / 1e6
        return self.analyzed(maps + fault * (5 / (loud / sound.error[0, index]).mean()) ** 0.5)

    def figures(self, kind: Noise, sets: int) -> dict[str, Any]:
        """Two sets of noise lie on each sky, and their difference gives the noise's scatter."""
        pairs = [
            [self.analyzed(sky + self.noise(kind)) for _ in range(2)]
            for sky in (self.sky() for _ in range(sets // 2))
        ]
        each = [one for pair in pairs for one in pair]
        scatter = np.mean([(one.cl - two.cl)[0] ** 2 / 2 for one, two in pairs], axis=0)
        stated = np.mean([one.error[0] ** 2 for one in each], axis=0)
        found = {"noise-only error over scatter": (scatter / stated).mean(axis=1) ** -0.5}
        if not each[0].nulls:
            return found
        nulls = [null for one in each for null in one.nulls.values()]
        chances = np.array([[one.chi_squared(0, s)[2] for s in modemix.SPECTRA] for one in nulls])
        return found | {
            "mean probability": chances.mean(axis=0),
            "share below 0.05": (chances < 0.05).mean(axis=0),
            "share of data sets that fail": np.mean([*map(fails, each)]),
        }


def measure() -> dict[str, Any]:
    cases = [(4, white), (4, one_over_f), (4, stripes), (8, stripes), (2, stripes)]
    splits = {count: Splits(32, count) for count in {count for count, _ in cases}}
    faulty = {name: [splits[4].with_a_fault(name) for _ in range(20)] for name in ("TT", "BB")}
    caught = {name: float(np.mean([*map(fails, each)])) for name, each in faulty.items()}
    return {"share of faults that are caught": caught} | {
        f"{count} splits, {kind.__name__}:": {
            name: np.asarray(one).tolist()
            for name, one in splits[count].figures(kind, SETS).items()
        }
        for count, kind in cases
    }


if __name__ == "__main__":
    harness.main(measure)
