"""The order of all the spectra between the T, E and B fields of several bands."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np

from modemix.spectra import MODE_PAIRS, SPECTRA, Array

#: TE, EB and TB, whose two orders differ between two bands.
SWAPPABLE = (3, 4, 5)
_MOST_SHOWN = 4


def some_bands(bands: Sequence[str]) -> list[str]:
    """Those that stand for all where every pair would be too many: four, evenly spread."""
    places = np.linspace(0, len(bands) - 1, min(len(bands), _MOST_SHOWN)).round().astype(int)
    return [bands[place] for place in places]


def some_pairs(pairs: Mapping[str, tuple[str, str]]) -> dict[str, int]:
    """The pairs of `some_bands`, by name, with their places among all."""
    shown = set(some_bands([one for one, two in pairs.values() if one == two]))
    return {name: place for place, (name, two) in enumerate(pairs.items()) if set(two) <= shown}


class Layout:
    """Field 3i + x is mode x of band i. A *slot* is one spectrum between those fields.

    The first 6 × pairs slots are the symmetrized spectra (X₁Y₂ + Y₁X₂)/2, pair by pair. Then come
    the asymmetries (X₁Y₂ − Y₁X₂)/2 in TE, EB and TB, for each pair of different bands. A vector of
    bandpowers runs over slots and then over bins.
    """

    def __init__(self, bands: int) -> None:
        self.bands, self.pairs = bands, list(combinations_with_replacement(range(bands), 2))
        self.crossed = [index for index, (i, j) in enumerate(self.pairs) if i != j]
        self.autos = [index for index, (i, j) in enumerate(self.pairs) if i == j]
        self.symmetric = 6 * len(self.pairs)
        slots = [(pair, s, 1) for pair in range(len(self.pairs)) for s in range(6)]
        slots += [(pair, s, -1) for pair in self.crossed for s in SWAPPABLE]
        #: Of each slot: its pair of bands, its spectrum, and −1 for an asymmetry.
        self.pair, self.spectrum, self.sign = np.array(slots).T
        #: (slots, fields, fields): a slot is the sum of these weights times the fields' spectra.
        self.weights = np.zeros((len(slots), 3 * bands, 3 * bands))
        for weights, (pair, s, sign) in zip(self.weights, slots, strict=True):
            (i, j), (x, y) = self.pairs[pair], MODE_PAIRS[s]
            weights[3 * i + x, 3 * j + y] += 1 / 4
            weights[3 * i + y, 3 * j + x] += sign / 4
            weights += weights.T
        self._dual = self.weights / (self.weights**2).sum(axis=(1, 2), keepdims=True)

    def __len__(self) -> int:
        return len(self.weights)

    def slots_of(self, spectra: Sequence[str], single: Sequence[int] = ()) -> Array:
        """The slots of some spectra, by their names, but for the autos of some `single` bands."""
        lacking = np.isin(self.pair, [self.autos[band] for band in single])
        return np.flatnonzero(np.isin(SPECTRA, spectra)[self.spectrum] & ~lacking)

    def pairs_within(self, bands: Sequence[int]) -> Array:
        """The places of the pairs of some bands."""
        return np.flatnonzero(np.isin(self.pairs, bands).all(axis=1))

    def slots(self, fields: Array) -> Array:
        """From spectra (n, fields, fields) to (slots, n)."""
        return np.tensordot(self.weights, fields, ((1, 2), (1, 2)))

    def fields(self, spectra: Array, asymmetry: Array | None = None) -> Array:
        """From (pairs, 6, n), and asymmetries (crossed pairs, 3, n), to (n, fields, fields)."""
        slots = np.zeros((len(self), spectra.shape[-1]))
        slots[: self.symmetric] = spectra.reshape(self.symmetric, -1)
        if asymmetry is not None:
            slots[self.symmetric :] = asymmetry.reshape(-1, slots.shape[1])
        return np.tensordot(slots, self._dual, (0, 0))

    def split(self, slots: Array) -> tuple[Array, Array]:
        """From (slots, n) to the spectra (pairs, 6, n) and asymmetries (crossed pairs, 3, n)."""
        size = slots.shape[-1]
        spectra, asymmetry = slots[: self.symmetric], slots[self.symmetric :]
        return spectra.reshape(-1, 6, size), asymmetry.reshape(-1, len(SWAPPABLE), size)

    def ordered(self, pairs: Sequence[tuple[int, int]]) -> Array:
        """(len(pairs), slots): what gives the spectrum between each two fields, from the slots."""
        return np.array([self._dual[:, one, two] for one, two in pairs])

    def gaussian(self, one: Array, two: Array, slots: Array | slice = slice(None)) -> Array:
        """The covariance (n, slots, slots) of the spectra of one mode of a Gaussian field.

        It is bilinear in the field's covariance, and this is the term of two parts of that,
        each (n, fields, fields).
        """
        left, right = self.weights[slots] @ one[:, None], two[:, None] @ self.weights[slots]
        product = left.reshape(*left.shape[:2], -1) @ right.reshape(*left.shape[:2], -1).mT
        return product + product.swapaxes(1, 2)
