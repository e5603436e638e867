"""What a kind of estimator declares, and what it does once it has a mask."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from modemix.bins import Bins
from modemix.errors import InputError
from modemix.estimate.kept import Kept, kept_property, made_by, nothing_kept
from modemix.estimate.linear import Anafast, Estimator, Operator
from modemix.estimate.maps import estimate_maps, weight_spectra
from modemix.estimate.mask import coupling_kernel, supported_angle
from modemix.estimate.pseudo import cross_spectra, each_order
from modemix.grids import Grid, Healpix
from modemix.settings import Section
from modemix.sky.transform import Rings
from modemix.spectra import Array, Spectra


class MaskedEstimator:
    """An estimator on one mask, in two steps: `pseudo_spectra` of maps, and then `from_pseudo`.

    The second step is linear, so it is taken after averaging, and a change to it costs no
    simulation. An estimator that acts on maps does all its work in the first step.

    Parameters
    ----------
    linear
        Makes the operator of the second step.
    weights
        The mask, (2, npix), for temperature and polarization.
    support
        The angle in degrees beyond which the estimator uses no pairs of pixels, if it has one.
    grid
        That of the `weights`, unless they are a HEALPix map.
    """

    #: If its spectra are bandpowers, and not one value for each ℓ: their bins.
    bins: Bins | None = None

    def __init__(
        self,
        linear: Estimator,
        weights: Array,
        lmax: int,
        support: float | None = None,
        grid: Grid | None = None,
    ) -> None:
        self.linear, self.weights, self.lmax, self._support = linear, weights, lmax, support
        self.grid = grid or Healpix.with_pixels(weights.shape[1])
        self.kept: Kept = nothing_kept

    def for_batches(self) -> dict[str, Any]:
        """Work out what `pseudo_spectra` needs of the mask, and return all that can be kept."""
        return {"pixels": self.pixels} | made_by(self)

    @kept_property
    def pixels(self) -> Array:
        """The pixels that it reads: those with any weight, and those in its `margin_for`."""
        return np.flatnonzero(self.weights.any(axis=0))

    @kept_property
    def weight_spectra(self) -> Array:
        """W_ℓ of the mask, (3, lmax + 1): T×T, P×P and T×P."""
        return weight_spectra(self.weights, self.lmax, self.grid)

    @kept_property
    def operator(self) -> Operator:
        """From the weighted maps' pseudo-spectra to the estimator's spectra."""
        return self.linear.operator(self.weight_spectra)

    @property
    def support(self) -> float:
        """The widest separation of pixels that is used, in degrees."""
        return self._support or supported_angle(self.weight_spectra)

    @cached_property
    def _rings(self) -> Rings:
        return Rings(self.grid, self.pixels)

    def pseudo_spectra(self, maps: Array, **options: bool) -> Array:
        """Spectra (draws, k, k, 6, ℓ) between the k maps of each draw, (pixels, 3, k, draws).

        Unless it acts on maps, it takes the `options` of `cross_spectra`.
        """
        return cross_spectra(maps, self._rings, self.weights[:, self.pixels], self.lmax, **options)

    def from_pseudo(self, spectra: Array) -> Array:
        """The estimator's spectra from those of `pseudo_spectra`, along the last two axes."""
        return self.operator.apply(spectra)

    def bandpowers(self, spectra: Array, bins: Bins) -> Array:
        """The estimator's bandpowers (..., 6, bins), from the result of `pseudo_spectra`."""
        return self._binned(self.from_pseudo(spectra), bins)

    def _binned(self, estimated: Array, bins: Bins) -> Array:
        if self.bins and self.bins != bins:
            raise InputError(
                f"bins: this estimator gives bandpowers only in its own, {self.bins}. Use those."
            )
        return estimated if self.bins else bins.average(estimated)

    def harmonics(self, maps: Array, lmax: int) -> Iterator[tuple[int, Array]]:
        """The pseudo-a_ℓm of maps (pixels, 3, n), whose products are their pseudo-spectra.

        Yields each m, and complex64 (T | E | B, ℓ from m to `lmax`, n).
        """
        return each_order(maps, self._rings, self.weights[:, self.pixels], lmax)

    def bandpower_weights(self, bins: Bins) -> Array:
        """(6, bins, 6, ℓ): what turns the pseudo-spectra of `harmonics` into bandpowers."""
        size = self.lmax + 1
        blocks = self.operator.blocks or {(s, s): np.eye(size) for s in range(6)}
        weights = np.zeros((6, len(bins), 6, size))
        for (output, input_), block in blocks.items():
            weights[output, :, input_] = self._binned(block.T, bins).T
        return weights

    def of_maps(self, map1: Array, map2: Array | None) -> Spectra:
        """Both steps in double precision, for one whole map (3, npix) or between two."""
        return estimate_maps(map1, map2, self.weights, self.lmax, self.linear, self.grid)

    def mask_kernel(self, input_lmax: int) -> Operator:
        """K, the mask's coupling of true spectra up to `input_lmax` into pseudo-spectra."""
        kernel = coupling_kernel(
            weight_spectra(self.weights, 2 * input_lmax, self.grid), input_lmax
        )
        return Operator({key: block[: self.lmax + 1] for key, block in kernel.blocks.items()})

    @cached_property
    def control(self) -> "MaskedEstimator":
        """For the control variate: one whose `pseudo_spectra` have `mask_kernel` as exact mean."""
        return MaskedEstimator(Anafast(), self.weights, self.lmax, grid=self.grid)

    def cautions(self) -> list[str]:
        """Warnings about what may mislead on this mask."""
        return []

    def as_simulated(self, kernel: Operator) -> Operator:
        """From true spectra to the mean of `pseudo_spectra`, given the `mask_kernel`."""
        return kernel


class EstimatorKind(Section):
    """The settings of one kind of estimator, and all that the rest of modemix asks about it."""

    kind: str

    #: Whether `pseudo_spectra` depends on the settings. Maps are then kept for a later change.
    acts_on_maps: ClassVar[bool] = False
    #: Whether its spectra are bandpowers, which it can give only `for_bins`.
    needs_bins: ClassVar[bool] = False
    #: If it cannot work on CAR maps: why not, and what to use.
    needs_healpix: ClassVar[str] = ""

    @abstractmethod
    def for_mask(
        self, weights: Array, lmax: int, scratch: Path, grid: Grid | None = None
    ) -> MaskedEstimator:
        """The estimator for `weights` (2, npix). `scratch` is a folder for temporary files."""

    def for_bins(
        self, weights: Array, lmax: int, scratch: Path, bins: Bins, grid: Grid | None = None
    ) -> MaskedEstimator:
        """As `for_mask`, for an analysis in these `bins`."""
        return self.for_mask(weights, lmax, scratch, grid)

    def slowness(self, grid: Grid, lmax: int) -> float:
        """Its time per map, in units of that of a transform of its fields."""
        return 1

    @property
    def purifies(self) -> bool:
        """Whether its `pseudo_spectra` are of pure E or B."""
        return False

    def margin_for(self, lmax: int) -> float:
        """How far beyond the mask it reads maps, in degrees."""
        return 0

    def files(self) -> list[Path]:
        """The files whose content the results depend on."""
        return []

    def dependencies(self) -> dict[str, Any]:
        """The settings that the results depend on. Names of `files` are not among them."""
        return self.settings_without()

    def map_dependencies(self) -> Any:
        """Unless it `acts_on_maps`, any settings that `pseudo_spectra` still depends on."""
        return None

    def grid_dependencies(self, grid: Grid) -> list[Any]:
        """Anything more that `pseudo_spectra` depends on, on this grid alone."""
        return []

    def control_dependencies(self) -> Any:
        """Any settings that the estimator's `control` depends on."""
        return None

    @property
    def highest_multipole(self) -> int | None:
        """Where its spectra end, if it has a setting of its own for that."""
        return None
