"""PolSpice's `subav` and `subdipole`: fit the lowest multipoles of temperature, and remove them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from modemix.estimate.interface import MaskedEstimator
from modemix.estimate.linear import Estimator
from modemix.grids import Grid
from modemix.spectra import Array, Spectra

# As in PolSpice, which leaves out of the fit what a small patch cannot tell from a monopole.
_SINGULAR = 1e-6


class SubtractingEstimator(MaskedEstimator):
    """Removes each map's best-fit monopole, and with `dipole` its dipole too, from T alone.

    The fit is by least squares, with the temperature mask times each pixel's area as its weight.
    """

    def __init__(
        self,
        linear: Estimator,
        weights: Array,
        lmax: int,
        support: float,
        grid: Grid | None = None,
        *,
        dipole: bool,
    ) -> None:
        super().__init__(linear, weights, lmax, support, grid)
        self._dipole = dipole

    @cached_property
    def _templates(self) -> Array:
        """(pixels, 1) or (pixels, 4): one, and then the pixel's x, y and z."""
        ones = np.ones((len(self.pixels), 1))
        if not self._dipole:
            return ones
        return np.hstack([ones, self.grid.directions(self.pixels)])

    @cached_property
    def _fit(self) -> Array:
        """From temperatures on the pixels to the amplitude of each template."""
        areas = self.grid.relative_areas(self.pixels)
        weighted = self._templates.T * (self.weights[0, self.pixels] * areas)
        return np.linalg.pinv(weighted @ self._templates, _SINGULAR) @ weighted

    def _best_fit(self, temperature: Array) -> Array:
        return np.tensordot(self._templates, np.tensordot(self._fit, temperature, 1), 1)

    def _subtracted(self, maps: Array) -> Array:
        maps = maps.copy()
        maps[:, 0] -= self._best_fit(maps[:, 0])
        return maps

    def pseudo_spectra(self, maps: Array, **options: bool) -> Array:
        return super().pseudo_spectra(self._subtracted(maps), **options)

    def harmonics(self, maps: Array, lmax: int) -> Iterator[tuple[int, Array]]:
        return super().harmonics(self._subtracted(maps), lmax)

    def of_maps(self, map1: Array, map2: Array | None) -> Spectra:
        def subtracted(iqu: Array) -> Array:
            iqu = np.array(iqu, dtype=np.float64)
            iqu[0, self.pixels] -= self._best_fit(iqu[0, self.pixels])
            return iqu

        return super().of_maps(subtracted(map1), None if map2 is None else subtracted(map2))
