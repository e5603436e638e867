"""The objects that a config describes: the mask, spectra, beams, observers and the estimator."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from modemix.bins import Bins
from modemix.config import parts
from modemix.config.schema import Config
from modemix.errors import InputError
from modemix.estimate.interface import MaskedEstimator
from modemix.estimate.kept import Kept, kept_property, nothing_kept
from modemix.estimate.linear import Operator
from modemix.experiment import inputs, masks
from modemix.experiment.aliasing import aliased_ranges
from modemix.grids import Grid
from modemix.observe.check import Checkup, check_observer
from modemix.observe.coadd import uniform_weights, weights_by_maps
from modemix.observe.coverage import Coverage
from modemix.observe.empty import map_of_nothing
from modemix.observe.interface import Observed, Observer, Split
from modemix.observe.kind import Setup
from modemix.sky.beams import local_pixel_window, mean_pixel_window, pixel_window
from modemix.spectra import LMIN, MODE_PAIRS, Array, Spectra, pair_products, ratio_or
from modemix.transfer.aliased import Aliased, with_own_blocks_apart
from modemix.transfer.binning import bin_shapes
from modemix.transfer.build import Builder
from modemix.transfer.columns.average import Estimate
from modemix.transfer.columns.column import ELL, Column
from modemix.transfer.definition import as_kept
from modemix.transfer.function import dense_kernel
from modemix.transfer.interpolation.interpolator import Interpolator
from modemix.transfer.matrix import MaskCoupling, TransferMatrix

log = logging.getLogger("modemix")
#: Holes in the maps are measured like any other effect. More than this is taken for a mistake.
MOST_UNSEEN = 0.02
_LARGE_SPHERE = 3_000_000
# The beam beyond a band limit. It is not 0, since columns are interpolated with the beam taken out.
_CUT_OFF = 1e-5

Wrapper: TypeAlias = Callable[[Observer], Observer]


class Experiment:
    """Hands the physics what a config says. `scratch` is a folder for temporary files."""

    def __init__(self, config: Config, scratch: Path, analysis: "Experiment | None" = None) -> None:
        self.config, self.scratch = config, scratch
        #: The experiment whose mask and estimator this one shares.
        self._analysis = analysis
        #: Given a receiver, a split and a way to make its map of an empty sky, gives that map.
        self.keep_empty: Callable[..., Observed] = lambda receiver, split, make: make()
        self._empty = cache(self._empty_map)
        #: Gives what `worth_keeping` gave, by name.
        self.kept: Kept = nothing_kept
        self.mean_pixel_window = cache(self._mean_pixel_window)
        self._own_weights = lru_cache(maxsize=2 * len(config.bands))(self._users_weights)

    @cached_property
    def real_pipeline(self) -> "Experiment":
        """The same, with the reference's pipeline as its observer."""
        assert self.config.reference
        changes = {"observer": self.config.reference.pipeline, "reference": None}
        return Experiment(self.config.model_copy(update=changes), self.scratch, self)

    # The mask and the estimator

    @cached_property
    def weights(self) -> Array:
        """The mask, (2, npix), for temperature and polarization. Do not write to it."""
        if self._analysis:
            return self._analysis.weights
        grid, frame = self.config.grid, self.config.frame
        first, second = self.config.masks
        if (values := self.kept("weights")) is not None:
            whole = np.zeros((len(values), grid.count))
            whole[:, self.weighted_pixels] = values
            return np.broadcast_to(whole, (2, grid.count))
        scanned = cache(lambda: masks.scanned_hits(self.config.observer, self._weighted_setups))
        weights = masks.weights_of(first, grid, frame, scanned)
        if first == second:
            return np.broadcast_to(weights, (2, grid.count))
        return np.array([weights, masks.weights_of(second, grid, frame, scanned)])

    @property
    def _weighted_setups(self) -> dict[Setup, float]:
        return {self.setup(one): one.weight for one in self.config.usual_receivers}

    @property
    def hits_are_by_sweep(self) -> bool:
        """For a mask with `hits: observer`: see the observer's `hits_sample`."""
        kind: Any = self.config.observer
        return bool(kind.hits_sample(self._weighted_setups)[1])

    @kept_property
    def weighted_pixels(self) -> Array:
        """The pixels with any weight."""
        return np.flatnonzero(self.weights.any(axis=0))

    @cached_property
    def pixels(self) -> Array:
        """Those that the estimator reads, on which maps are kept. With a margin, some weigh 0."""
        has_margin = self.config.estimator.margin_for(self.config.output_lmax)
        return self.estimator.pixels if has_margin else self.weighted_pixels

    def unseen_share(self, seen: Array, rows: slice = slice(None)) -> float:
        """The part of some `rows` of the mask's weight on those `pixels` that are not `seen`."""
        areas = self.config.grid.relative_areas(self.pixels)
        weight = self.weights[rows, self.pixels].sum(axis=0) * areas
        return float(weight[~seen].sum() / weight.sum())

    def require_covered(self, band: str, seen: Array) -> None:
        """Refuse a band that has `seen` too few of the mask's `pixels`."""
        if (share := self.unseen_share(seen)) > MOST_UNSEEN:
            cure = (
                "the scan's patch or length"
                if self.config.observer_in(band).built_in_flight
                else "the observer"
            )
            raise InputError(
                f"mask: the scan does not cover it. In band {band}, {share:.0%} of it is never "
                f"seen, or at too few angles to give I, Q and U. Shrink the mask, or change {cure}."
            )

    @cached_property
    def estimator(self) -> MaskedEstimator:
        if self._analysis:
            return self._analysis.estimator
        config = self.config
        estimator = config.estimator.for_bins(
            self.weights, config.output_lmax, self.scratch, config.binning, config.grid
        )
        kept = self.kept
        estimator.kept = lambda name: kept(f"estimator/{name}")
        return estimator

    @property
    def has_large_mask(self) -> bool:
        """Whether it takes so long to prepare that a run does so once, in a job of its own."""
        return self.config.grid.count >= _LARGE_SPHERE

    def worth_keeping(self) -> dict[str, Any]:
        """All that follows from the mask, the estimator and the bins, and that many jobs need."""
        estimator, pixels, (first, second) = self.estimator, self.weighted_pixels, self.config.masks
        found = {
            "weighted_pixels": pixels,
            "weights": self.weights[: 1 + (first != second), pixels],
        }
        own = {"operator": estimator.operator, "weight_spectra": estimator.weight_spectra}
        own |= estimator.for_batches()
        if self.config.control_variate and self.config.estimator.purifies:
            own |= {f"control/{name}": one for name, one in estimator.control.for_batches().items()}
        own = {f"estimator/{name}": one for name, one in own.items()}
        return found | own | {"mask_kernel": self.mask_kernel}

    @kept_property
    def mask_kernel(self) -> Operator:
        """K, from inputs up to the test skies' band limit to pseudo-spectra up to lmax."""
        if self._analysis:
            return self._analysis.mask_kernel
        return self.estimator.mask_kernel(self.config.sky_lmax)

    # Spectra and beams

    @cached_property
    def fiducial(self) -> Spectra:
        return inputs.theory(self.config.fiducial, self.config.input_length, "fiducial")

    @cached_property
    def aliased_ranges(self) -> list[tuple[int, int]]:
        """Of the aliased columns. There are none without `aliasing`."""
        return self._analysis.aliased_ranges if self._analysis else aliased_ranges(self.config)

    @property
    def sky_length(self) -> int:
        """One more than the highest multipole of test skies and simulated data."""
        return max([self.config.sky_lmax + 1, *(high for _, high in self.aliased_ranges)])

    @property
    def averages_skies(self) -> bool:
        """Whether those, and the aliased columns, are true means over each pixel."""
        return self.config.aliasing and self.config.pixel_window

    @cached_property
    def whole_fiducial(self) -> Spectra:
        """As far as the matrices go, with any aliased columns."""
        if not self.aliased_ranges:
            return self.fiducial
        return inputs.theory(
            self.config.fiducial, self.aliased_ranges[-1][1], "fiducial, for aliasing"
        )

    def test_spectra(self, name: str) -> Spectra:
        source = self.config.validation[name].spectrum
        return inputs.sky_theory(source, self.sky_length, f"validation.{name}")

    def pixel_window(self, lmax: int) -> Array:
        """What multiplies the skies' a_ℓm, (2, lmax + 1). On CAR, see `sky_grid`."""
        if self.config.grid.averaging() or not self.config.pixel_window:
            return np.ones((2, lmax + 1))
        return pixel_window(self.config.grid.nside, lmax)

    @cached_property
    def sky_grid(self) -> Grid:
        """For skies. CAR's window is not isotropic, so they are averaged over each pixel."""
        grid = self.config.grid
        return (grid.averaging() if self.config.pixel_window else None) or grid

    def _mean_pixel_window(self, lmax: int) -> Array:
        """What the pixels do to spectra within the mask, (2, lmax + 1)."""
        if not self.config.pixel_window:
            return np.ones((2, lmax + 1))
        is_local = self.averages_skies and not self.config.grid.averaging()
        window = local_pixel_window if is_local else mean_pixel_window
        return window(self.config.grid, self.weights, lmax)

    def _local_gain(self, lmax: int) -> Spectra:
        """Columns are drawn with the whole sphere's window, and true means have the mask's."""
        windows = ratio_or(1, self.mean_pixel_window(lmax), self.pixel_window(lmax))
        return pair_products(windows[[0, 1, 1]]).astype(np.float32)

    def beam(self, receiver: parts.Receiver, lmax: int) -> Array:
        """B_ℓ, (2, lmax + 1)."""
        beam = inputs.beam(receiver, lmax, self.config.input_length - 1)
        if receiver.band_limit:
            return beam * np.where(np.arange(beam.shape[1]) > receiver.band_limit, _CUT_OFF, 1)
        return beam

    def beam_power(self, bands: tuple[str, str], lmax: int) -> Spectra:
        """b_ℓ² for a pair of bands, (6, lmax + 1): their mean beams and the pixel window."""
        window, beams = self.mean_pixel_window(lmax), []
        for receivers in map(self.config.receivers_in, bands):
            each = [self.beam(receiver, lmax) for receiver in receivers]
            mean = np.average(each, axis=0, weights=[receiver.weight for receiver in receivers])
            beams.append((mean * window)[[0, 1, 1]])
        one, two = beams
        return np.array([(one[a] * two[b] + one[b] * two[a]) / 2 for a, b in MODE_PAIRS])

    # Receivers

    def setup(self, receiver: parts.Receiver, **sharing: Any) -> Setup:
        """What a receiver's observer is made for. `sharing` is the rest of `Setup`'s fields."""
        frame = inputs.FRAMES[self.config.frame]
        empty = partial(self._empty, receiver)
        return Setup(receiver.name, self.config.grid, self.scratch, frame, empty=empty, **sharing)

    def _empty_map(self, receiver: parts.Receiver, split: Split | None) -> Observed:
        kind, setup = self.config.observer_of(receiver), self.setup(receiver, split=split)
        make = partial(map_of_nothing, kind.observer(setup), self.config.grid)
        return make() if kind.reads_exports else self.keep_empty(receiver, split, make)

    def make_empty_maps(self, receiver: parts.Receiver) -> None:
        """Those that its observer subtracts, if any, for each of its splits."""
        subtracts = self.config.observer_of(receiver).subtracts_empty
        for setup in self.setups(receiver) if subtracts else ():
            self._empty(receiver, setup.split)

    def setups(self, receiver: parts.Receiver) -> list[Setup]:
        """One for each observer that a receiver needs, as for each of a user's splits."""
        return self.config.observer_of(receiver).setups(self.setup(receiver))

    def observer(self, receiver: parts.Receiver, **sharing: Any) -> Any:
        """A receiver's `Observer`."""
        return self.config.observer_of(receiver).linear_observer(self.setup(receiver, **sharing))

    def coverage(self, receiver: parts.Receiver) -> Coverage | None:
        """One pass over a receiver's pointing, if it has any."""
        kind = self.config.observer_of(receiver)
        return kind.coverage(self.setup(receiver)) if kind.has_coverage else None

    def first_check(self, receiver: parts.Receiver, through: Wrapper | None = None) -> Checkup:
        """Try a receiver's observer, or that of its first split, and stop if it fails."""
        kind, setup = self.config.observer_of(receiver), self.setups(receiver)[0]
        observer = kind.linear_observer(setup, whole_sky=True)
        observer = through(observer) if through else observer
        checkup = check_observer(observer, setup.grid, self.weighted_pixels, kind.region_of(setup))
        log.info("Receiver %s:\n%s", receiver.name, checkup.describe())
        checkup.require_passed(receiver.name)
        self.make_empty_maps(receiver)
        return checkup

    def users_weights(self, band: str, split: Split | None = None) -> dict[parts.Receiver, Array]:
        """The weights (the mask's pixels, 3, 3) of a band's receivers, if they have no coverage."""
        files = (one.weight_map for one in self.config.receivers_in(band))
        return self._own_weights(band, split if any(f and f.has_splits for f in files) else None)

    def _users_weights(self, band: str, split: Split | None) -> dict[parts.Receiver, Array]:
        receivers = self.config.receivers_in(band)
        if receivers[0].weight_map:
            normals = [*inputs.weight_maps(self.config, band, split, self.pixels).values()]
            weights = weights_by_maps(normals)
            if (share := self.unseen_share(np.sum(weights, axis=0)[:, 0, 0] > 0.5)) > MOST_UNSEEN:
                raise InputError(
                    f"receivers: the weight maps of band {band} are zero on {share:.0%} of the "
                    "mask. Shrink the mask, or check the files' ordering and frame."
                )
        else:
            weights = uniform_weights([one.weight for one in receivers], len(self.pixels))
        return {one: each.astype(np.float32) for one, each in zip(receivers, weights, strict=True)}

    def coadd_weights(
        self, coverage_of: Callable[[parts.Receiver], Coverage | None]
    ) -> dict[parts.Receiver, Array]:
        """Each receiver's weight in its band's map, (the mask's pixels, 3, 3)."""
        found: dict[parts.Receiver, Array] = {}
        for band in self.config.bands:
            receivers = self.config.receivers_in(band)
            coverages = ((one, coverage_of(one)) for one in receivers)
            if normals := [one.weight * own.on(self.pixels) for one, own in coverages if own]:
                weights = self.config.observer_in(band).coadd_weights(normals)
                self.require_covered(band, np.sum(weights, axis=0)[:, 0, 0] > 0.5)
            else:
                weights = list(self.users_weights(band).values())
            found |= zip(receivers, (np.asarray(one, np.float32) for one in weights), strict=True)
        return found

    # Matrices

    def interpolator(self, pair: str, method: str) -> Interpolator:
        beam = self.beam_power(self.config.pairs[pair], self.config.input_length - 1)
        estimator, kernel = self.estimator, self.estimator.as_simulated(self.mask_kernel)
        cutoff = estimator.support / 360
        return Interpolator(method, estimator.from_pseudo, beam, cutoff, kernel, estimator.bins)

    def _coupling(self, beam: Spectra) -> MaskCoupling:
        """For an estimator that decouples its bins, and b_ℓ² as long as the inputs."""
        bins, length = self.config.binning, beam.shape[1]
        weights = self.estimator.bandpower_weights(bins)
        # A pseudo-spectrum that is 1 within a bin has a mean of 1 there, whatever its weights.
        inverse = weights @ (bins.operator(weights.shape[-1]).T > 0)
        binned = np.linalg.inv(inverse.reshape(6 * len(bins), -1)).reshape(inverse.shape)
        unfiltered = self.mask_kernel.weighted(weights, length)
        unfiltered[..., :LMIN] = 0
        return MaskCoupling(binned, unfiltered * beam)

    def aliased(self, pair: str, columns: Estimate, outputs: Callable[[Array], Array]) -> Aliased:
        """`outputs` turns pseudo-spectra into a matrix's rows."""
        config, length = self.config, self.aliased_ranges[-1][1]
        ranges = self.aliased_ranges
        if ranges[0][0] < config.input_length:
            gain = self._local_gain(config.output_lmax)
            columns = columns.changed(lambda one: np.array([one[1] - gain * one[0], *one[2:]]))
            columns, ranges = with_own_blocks_apart(columns, ranges, config.input_bins)
        one, two = (self.beam(config.receivers_in(b)[0], length - 1)[0] for b in config.pairs[pair])
        # A wide column's multipoles count by their modes, beam, and the fall of a pixel's window.
        ell = np.maximum(np.arange(length), 1.0)
        reach = np.abs(one * two) * ell ** (1 - 3 * config.pixel_window) + 1e-300
        return Aliased.measured(columns, outputs, ranges, self.whole_fiducial, reach)

    def _in_bins(self, pair: str, nodes: Array, found: Estimate, rows: Bins | None) -> Estimate:
        """The columns of the fiducial in each input bin, from those of some `nodes`."""
        within = self.config.input_bins.operator(self.config.input_length) > 0
        weights = within[:, None] * bin_shapes(self.fiducial)
        kept = as_kept(found)
        samples = np.concatenate([kept.mean[None], kept.deviations])
        summed = self.interpolator(pair, "shift").summed(nodes, samples, weights, rows)
        return Estimate(summed[0], summed[1:])

    def build_matrix(
        self,
        pair: str,
        kind: str,
        columns: Sequence[Column],
        found: Estimate,
        aliased: Estimate | None = None,
        **notes: Any,
    ) -> TransferMatrix:
        """One kind of matrix, from the means of its columns and of any `aliased` ones.

        `notes` join its `info`.
        """
        config, estimator = self.config, self.estimator
        decoupled, nodes = bool(estimator.bins), np.array([one.multipoles.low for one in columns])
        if self.averages_skies and not config.grid.averaging():
            gain = self._local_gain(config.output_lmax)
            each = [gain[:, one.multipoles.low : one.multipoles.high].mean(1) for one in columns]
            found = found.changed(lambda one: one * np.array(each)[..., None, None])
        builder = Builder(
            estimator.from_pseudo, config.binning, self.fiducial, config.cross_inputs, decoupled
        )
        if kind in ("binned", "function") and any(one.family == ELL for one in columns):
            found = self._in_bins(pair, nodes, found, estimator.bins if kind == "binned" else None)
        if kind == "binned":
            built = builder.binned(found)
        elif kind == "function":
            fitted = Operator({}) if decoupled else estimator.operator
            kernel = dense_kernel(self.mask_kernel, fitted, config.input_length)
            beam = self.beam_power(config.pairs[pair], config.input_length - 1)
            built = builder.function(found, kernel, beam)
        else:
            interpolator = self.interpolator(pair, config.interp.method)
            built = builder.by_multipole(kind, nodes, found, interpolator)
            if decoupled:
                built = replace(built, coupling=self._coupling(interpolator.beam))
        if aliased:
            binned = built.bins and partial(estimator.bandpowers, bins=built.bins)
            above = self.aliased(pair, aliased, binned or estimator.from_pseudo)
            built = replace(built, aliased=above, fiducial=self.whole_fiducial)
        info = {
            "bands": config.pairs[pair],
            "skies": 3 * sum(column.count for column in columns),
            **notes,
            "config": config.model_dump(mode="json"),
        }
        return replace(built, info=built.info | info)
