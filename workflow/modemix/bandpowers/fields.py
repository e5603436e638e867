"""Bandpowers as likelihood codes take them: one for each two fields, in their order."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np

from modemix.bandpowers.covariance.positive import outer, standardized
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.result import Bandpowers
from modemix.spectra import MODES, SPECTRA, Array, spectrum_index

#: A band, and T, E or B.
Field: TypeAlias = tuple[str, str]
FieldPairs: TypeAlias = Sequence[tuple[Field, Field]]

# Shares of each field's own power that may be added to its noise, and how positive that must make
# the fiducial, and the data beside the fiducial.
_OFFSETS = (0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100)
_LEAST_FIDUCIAL, _LEAST_DATA = 0.003, 0.1


class Fields:
    """Spectra that the data lack count as zero here."""

    def __init__(self, bandpowers: Bandpowers) -> None:
        self.bandpowers, self.layout = bandpowers, Layout(len(bandpowers.bands))
        self._every = [(band, mode) for band in bandpowers.bands for mode in MODES]
        #: Those that the data hold.
        self.held = [field for field in self._every if 2 * field[1] in bandpowers.spectra]

    def place(self, one: Field, two: Field) -> tuple[int, int]:
        """The pair of bands and the spectrum whose windows belong to two fields."""
        pairs = [set(pair) for pair in self.bandpowers.pairs.values()]
        return pairs.index({one[0], two[0]}), spectrum_index(one[1] + two[1])

    def windows(self, one: Field, two: Field) -> Array:
        """Of two fields in this order, on a sky that has XY = YX: (bins, 6, ℓ)."""
        found, (pair, spectrum) = self.bandpowers, self.place(one, two)
        name, (first, _) = [*found.pairs.items()][pair]
        own = found.asymmetry and found.asymmetry.windows.get(name)
        if not own or one[1] == two[1]:
            return np.asarray(found.windows[pair, spectrum])
        sign = 1 if (one[0] == first) == (one[1] == SPECTRA[spectrum][0]) else -1
        return np.asarray(found.windows[pair, spectrum] + sign * own.rows[spectrum - 3, :, :6])

    def is_measured(self, one: Field, two: Field) -> bool:
        """Whether the data hold their spectrum. A band of one map has none with itself."""
        found = self.bandpowers
        is_single = one[0] == two[0] and one[0] in found.info.get("single_maps", ())
        return SPECTRA[spectrum_index(one[1] + two[1])] in found.spectra and not is_single

    def _index(self, pairs: FieldPairs) -> list[tuple[int, int]]:
        return [(self._every.index(one), self._every.index(two)) for one, two in pairs]

    def matrices(self, spectra: Array, *, asymmetric: bool = False) -> Array:
        """From (pairs, 6, bins) to (bins, fields, fields), with the data's asymmetry if asked."""
        asymmetry = self.bandpowers.asymmetry if asymmetric else None
        more = np.nan_to_num(asymmetry.values) if asymmetry else None
        return self.layout.fields(np.nan_to_num(spectra), more)

    def rows(self, matrices: Array, pairs: FieldPairs) -> Array:
        """Some entries of `matrices`, (len(pairs), bins)."""
        return np.array([matrices[:, one, two] for one, two in self._index(pairs)])

    def covariance(self, pairs: FieldPairs, *, total: bool, asymmetric: bool = True) -> Array:
        """That of the flattened `rows` of the data."""
        blocks = self.bandpowers._in_blocks(total=total)
        picked = self.layout.ordered(self._index(pairs)) * (asymmetric | (self.layout.sign > 0))
        return blocks.mapped(picked[:, blocks.slots]).dense()

    def pairs(self, fields: Sequence[Field]) -> list[tuple[Field, Field]]:
        """Each two of some fields once, if the data hold their spectrum."""
        return [two for two in combinations_with_replacement(fields, 2) if self.is_measured(*two)]

    def effective_noise(self) -> Array:
        """(bins, fields, fields): all power that adds to the variance, and is not the sky's."""
        found = self.bandpowers
        assert found.noise is not None and found.leaked is not None
        power = found.noise.copy()
        power[:, 2] += found.leaked
        return self.matrices(power)

    def noise_for_hl(self, data: Array, fiducial: Array) -> Array:
        """The `effective_noise`, raised in any bin where it leaves these matrices not positive.

        Hamimeche and Lewis take logarithms of both. More noise only moves that bin's likelihood
        towards a Gaussian with the same covariance.
        """
        noise = self.effective_noise()
        groups = [[f for f in self.held if f[1] == mode] for mode in MODES] + [self.held]
        for group in filter(None, groups):
            block = np.ix_(*[[self._every.index(field) for field in group]] * 2)
            for own, found, expected in zip(noise, data, fiducial, strict=True):
                own[block] += _offset((found + own)[block], (expected + own)[block])
        return noise


def _offset(data: Array, fiducial: Array) -> Array:
    sigma = np.sqrt(np.maximum(np.abs(np.diag(fiducial)), 1e-3 * np.abs(np.diag(data))))
    for share in _OFFSETS:
        more = share * np.diag(sigma**2)
        scale, correlation = standardized(fiducial + more)
        if np.linalg.eigvalsh(correlation)[0] > _LEAST_FIDUCIAL:
            margin = (data + more) / outer(scale) - _LEAST_DATA * correlation
            if np.linalg.eigvalsh(margin)[0] > 0:
                break
    return more
