"""MASTER with pure E and B, as NaMaster computes it (Alonso et al. 2019). See docs/master.md."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from modemix.bins import Bins
from modemix.errors import InputError
from modemix.estimate.decouple import decoupling
from modemix.estimate.interface import EstimatorKind, MaskedEstimator
from modemix.estimate.kept import kept_property
from modemix.estimate.linear import Anafast, Operator
from modemix.estimate.maps import spectra_between
from modemix.estimate.mask import coupling_kernel
from modemix.estimate.pseudo import by_order, summed_products
from modemix.estimate.pure_kernel import ideal_spectra, pixel_spectra, pure_kernel
from modemix.estimate.purify import Purifier
from modemix.grids import Grid
from modemix.settings import Number, Whole
from modemix.sky.edges import widened
from modemix.sky.iteration import Iteration
from modemix.sky.single import analyze, cross_power
from modemix.sky.transform import AlmBuffer
from modemix.spectra import Array, Spectra

_Iterations = Annotated[Whole, Field(ge=0, le=100)]
_Multipole = Annotated[Whole, Field(ge=2)]
#: The `Purifier.roughness` from which a mask counts as not smooth.
ROUGH = 0.1
# A band-limited mask rings beyond its edge. The default margin is so many of those periods.
_PERIODS = 10
_BATCH_BYTES, _MOST_MAPS = 2**28, 96


class MasterKind(EstimatorKind):
    """NaMaster's decoupled bandpowers. Each key names the argument of `NmtField`, if that
    differs.
    """

    kind: Literal["master"]
    purify_b: bool = False
    """Keep E out of B. This needs a smooth mask."""
    purify_e: bool = False
    """Keep B out of E."""
    iterations: _Iterations = 0
    """Of each map's transform: `n_iter`, whose own default is 3."""
    nlmax: _Multipole | None = None
    """Where the a_ℓm end: `lmax`. If your last bin ends there, keep the config's `lmax` higher, so
    that J holds what leaks in from above.
    """
    lmax_mask: _Multipole | None = None
    """Where the mask's a_ℓm end. By default that is the grid's band limit, or `nlmax` if
    purified.
    """
    iterations_mask: _Iterations = 3
    """Of the mask's transform: `n_iter_mask`."""
    margin: Annotated[Number, Field(ge=0, le=180)] | None = None
    """How far beyond the mask purification reads the maps. By default it is 3600° over
    `lmax_mask`.
    """

    needs_bins: ClassVar[bool] = True

    def for_mask(
        self, weights: Array, lmax: int, scratch: Path, grid: Grid | None = None
    ) -> MaskedEstimator:
        """With no bins to decouple, it gives NaMaster's coupled spectra."""
        return Master(self, weights, lmax, grid=grid and grid.as_in_namaster())

    def for_bins(
        self, weights: Array, lmax: int, scratch: Path, bins: Bins, grid: Grid | None = None
    ) -> MaskedEstimator:
        return Master(self, weights, lmax, bins, grid and grid.as_in_namaster())

    @property
    def purifies(self) -> bool:
        return self.purify_e or self.purify_b

    def margin_for(self, lmax: int) -> float:
        default = min(_PERIODS * 360 / (self.lmax_mask or self.nlmax or lmax), 180)
        return (default if self.margin is None else self.margin) if self.purifies else 0

    def grid_dependencies(self, grid: Grid) -> list[Any]:
        if (borrowed := grid.as_in_namaster().borrowed) is None:
            return []
        return [{"borrowed": borrowed, "iterates": bool(self.iterations)}]

    def control_dependencies(self) -> Any:
        return self.settings_without({"iterations"}) if self.purifies else None

    def map_dependencies(self) -> Any:
        if self.purifies:
            return self.dependencies()
        return {"iterations": self.iterations, "nlmax": self.nlmax} if self.iterations else None

    @property
    def highest_multipole(self) -> int | None:
        return self.nlmax

    def slowness(self, grid: Grid, lmax: int) -> float:
        """An iteration takes from half a transform, below lmax = 2·nside, to 13 at 3·nside."""
        beyond = np.clip(lmax / grid.nside - 2, 0, 1) if grid.nside else 0
        return 1 + self.iterations * 0.5 * 26 ** float(beyond)


class Master(MaskedEstimator):
    """Its spectra are the decoupled bandpowers in `bins`, or with no bins, the coupled spectra."""

    def __init__(
        self,
        settings: MasterKind,
        weights: Array,
        lmax: int,
        bins: Bins | None = None,
        grid: Grid | None = None,
    ) -> None:
        super().__init__(Anafast(), weights, lmax, grid=grid)
        self.bins, self._settings = bins, settings
        self._nlmax, highest = settings.nlmax or lmax, self.grid.highest_lmax
        # NaMaster's default, which it can keep only if nothing is purified.
        default = self._nlmax if settings.purifies else self.grid.band_limit
        self._lmax_mask = settings.lmax_mask or default
        if self._lmax_mask > highest:
            raise InputError(
                f"estimator.lmax_mask: it is {self._lmax_mask}, but the pixels end at "
                f"ℓ = {highest}. Lower it."
            )

    # The mask

    @kept_property
    def _mask_alm(self) -> Array:
        """(2, coefficients), for temperature and polarization."""
        masks = self.weights[: 1 if np.array_equal(*self.weights) else 2]
        iterations = self._settings.iterations_mask
        alm = [analyze(mask[None], self._lmax_mask, 0, iterations, self.grid)[0] for mask in masks]
        return np.array([alm[0], alm[-1]])

    @cached_property
    def _purifier(self) -> Purifier | None:
        e, b = self._settings.purify_e, self._settings.purify_b
        return Purifier(self._mask_alm[1], self.grid, self._lmax_mask, e, b) if e or b else None

    @cached_property
    def _read(self) -> Array:
        """Which pixels (npix,) have their Q and U read: the mask's, and those in its margin."""
        margin = self._settings.margin_for(self.lmax)
        return widened(self.weights[1] > 0, margin, self.grid) & self.grid.in_map

    @kept_property
    def pixels(self) -> Array:
        return np.flatnonzero(self._read | (self.weights[0] > 0))

    def _derivatives(self) -> Array:
        assert self._purifier
        return self._purifier.derivatives(self._read)

    def cautions(self) -> list[str]:
        if not self._purifier or (roughness := self._purifier.roughness()) < ROUGH:
            return []
        return [
            f"mask: it is not smooth enough for purification: {roughness:.0%} of its squared "
            f"gradient lies above ℓ = {self._lmax_mask // 2}. Much E will still reach B, and the "
            "errors can be larger than with no purification. Taper its edges with "
            "mask: {apodize: 10, taper: C1} or more, and smooth any hits with smooth_hits. On a "
            "mask that is tapered already, raise lmax, with finer pixels."
        ]

    def assumed_kernel(self, lmax: int) -> Operator:
        """NaMaster's coupling matrix: K for a mask with a band limit and true derivatives."""
        masks = cross_power(self._mask_alm, self._mask_alm, self._lmax_mask)[..., : 2 * lmax + 1]
        if purifier := self._purifier:
            return pure_kernel(ideal_spectra(masks), lmax, e=purifier.e, b=purifier.b)
        return coupling_kernel(masks[[0, 1, 0], [0, 1, 1]], lmax)

    def mask_kernel(self, input_lmax: int) -> Operator:
        """It is exact for no iterations, and holds the leakage that purification leaves."""
        if self._control_grid != self.grid:
            return self.control.mask_kernel(input_lmax)
        if not (purifier := self._purifier):
            return super().mask_kernel(input_lmax)
        spectra = pixel_spectra(self.weights, self._derivatives(), 2 * input_lmax, self.grid)
        kernel = pure_kernel(spectra, input_lmax, e=purifier.e, b=purifier.b)
        return Operator({key: block[: self.lmax + 1] for key, block in kernel.blocks.items()})

    @property
    def _control_grid(self) -> Grid:
        """Iterations undo the error of borrowed weights, so the rings' own come closer to them."""
        return self.grid.with_own_areas() if self._settings.iterations else self.grid

    @cached_property
    def control(self) -> MaskedEstimator:
        settings = self._settings.model_copy(update={"iterations": 0})
        control = Master(settings, self.weights, self.lmax, grid=self._control_grid)
        is_alike = self._control_grid == self.grid and self._purifier
        control.kept = lambda name: (
            self._mask_alm if name == "_mask_alm" and is_alike else self.kept(f"control/{name}")
        )
        return control

    @kept_property
    def operator(self) -> Operator:
        if not self.bins:
            return Operator({})
        return decoupling(self.assumed_kernel(self.bins.edges[-1] - 1), self.bins, self.lmax)

    # Batches of maps

    def for_batches(self) -> dict[str, Any]:
        found = {"_field_weights": self._field_weights} | super().for_batches()
        return {name: one for name, one in found.items() if self._purifier or name != "_mask_alm"}

    @kept_property
    def _field_weights(self) -> Array:
        """As `Rings.analyze` takes them."""
        rows = [self.weights[:, self.pixels][[0, 1, 1]]]
        if self._purifier:
            rows.append(self._derivatives()[..., self.pixels].reshape(4, -1))
        return np.vstack(rows).T.astype(np.float32)

    @cached_property
    def _iteration(self) -> Iteration:
        return Iteration(self.grid, self._nlmax)

    def _analyze(self, maps: Array, lmax: int, orders: int) -> Iterator[tuple[int, Array]]:
        """As `Rings.analyze` with three fields, but iterated and purified."""
        weights, count, iterations = self._field_weights, maps.shape[2], self._settings.iterations
        pure = AlmBuffer(orders, 3, lmax, count)

        def purified(first: int, alm: Array) -> Array:
            if self._purifier:
                self._purifier.combine(first, alm, pure.run(first))
            return pure.run(first) if self._purifier else alm

        plain = self._rings.analyze(maps, lmax, orders, weights)
        if iterations:
            plain = self._iteration.of_lone_orders(plain, iterations)
        if not (iterations and len(self._iteration)):
            yield from ((first, purified(first, alm)) for first, alm in plain)
            return
        # Short rings mix the orders, so none is finished before all have been seen.
        phases, held = self._iteration.room(weights.shape[1], count), {}
        for first, alm in plain:
            self._iteration.collect(first, alm, phases)
            held[first] = purified(first, alm).copy()
        phases = self._iteration.iterate(phases, iterations)
        added = AlmBuffer(orders, weights.shape[1], lmax, count)
        for first in list(held):
            self._iteration.spread(first, phases, added.run(first))
            alm = purified(first, added.run(first))
            alm += held.pop(first)
            yield first, alm

    @property
    def _most_maps(self) -> int:
        # The harmonics of an iteration serve a whole batch, whichever way it was transformed.
        if not self._settings.iterations:
            return self._rings.most_maps(self.lmax, self._field_weights.shape[1], _MOST_MAPS)
        if not len(self._iteration):
            return _MOST_MAPS
        phases = (2 * self._field_weights.shape[1] + 3) * len(self._iteration)
        return min(_MOST_MAPS, _BATCH_BYTES // (8 * phases + 12 * (self.lmax + 1) ** 2))

    def pseudo_spectra(self, maps: Array, **options: bool) -> Array:
        if self._settings.map_dependencies() is None:
            return super().pseudo_spectra(maps, **options)
        return summed_products(maps, self._analyze, self.lmax, self._most_maps, **options)

    def harmonics(self, maps: Array, lmax: int) -> Iterator[tuple[int, Array]]:
        reach = max(lmax, self._nlmax) if self._settings.iterations else lmax
        for m, alm in by_order(maps, self._analyze, reach):
            if m > lmax:
                return
            yield m, alm[:, : lmax + 1 - m]

    # Single maps

    def _alm(self, iqu: Array) -> Array:
        iqu, iterations = np.asarray(iqu, dtype=np.float64), self._settings.iterations
        t = analyze(iqu[:1] * self.weights[0], self._nlmax, 0, iterations, self.grid)
        p = analyze(iqu[1:] * self.weights[1], self._nlmax, 2, iterations, self.grid)
        if self._purifier:
            read = iqu[1:] * (self.grid.in_map if self._settings.margin is None else self._read)
            p += self._purifier.added_to(read, self._nlmax, iterations)
        return np.vstack([t, p])

    def of_maps(self, map1: Array, map2: Array | None) -> Spectra:
        """Unless a `margin` is set, purification reads all of each map, as NaMaster does."""
        one = self._alm(map1)
        pseudo = spectra_between(one, one if map2 is None else self._alm(map2), self._nlmax)
        return self.from_pseudo(np.pad(pseudo, ((0, 0), (0, self.lmax - self._nlmax))))
