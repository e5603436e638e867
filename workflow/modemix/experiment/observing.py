"""How a config's skies are observed: through all the data, each split, or two thin samples."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from modemix.config import parts
from modemix.config.data_settings import Data
from modemix.errors import InputError
from modemix.experiment.experiment import MOST_UNSEEN, Experiment
from modemix.observe.coadd import BinnedCoadd, Coadd
from modemix.observe.coverage import Coverage
from modemix.observe.interface import Observed, Part, Skies, Split
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.sky.skies import DrawnSkies, Draws
from modemix.spectra import Array
from modemix.transfer.columns import simulate
from modemix.transfer.columns.simulate import Pass
from modemix.transfer.columns.sums import BandMaps, SpectrumSums, Sums


@dataclass(frozen=True)
class Splitting:
    """The parts of the data between which J's cross-spectra are taken: by default, none."""

    splits: Sequence[Split] = ()
    #: For each band. If it is given, two samples take the place of the `splits`.
    thin: Mapping[str, int] = field(default_factory=dict)
    #: Those that the template passes through: one for each of the data's, or none.
    template_splits: Sequence[Split] = ()

    @property
    def count(self) -> int:
        """How many maps each receiver makes of a sky."""
        return 2 if self.thin else len(self.splits) or 1

    def dependencies(self, band: str) -> list[Any]:
        """What a receiver's maps depend on."""
        return [{"thin": self.thin[band]}] if self.thin else [self.splits] * bool(self.splits)


def divide(experiment: Experiment) -> tuple[Splitting, list[str]]:
    """The splitting that a config asks for, and warnings. It takes a look at the pointing."""
    config, kind, data = experiment.config, experiment.config.observer, experiment.config.data
    offered, *others = (kind.splits_offered(experiment.setup(one)) for one in config.receivers)
    if any(other != offered for other in others):
        raise InputError(
            "observer.pointing: the receivers' files have different splits. Give all the same "
            "labels, or set observer.splits: false."
        )
    count = max(map(len, data.splits.values()), default=0) if data else 0
    if data and data.simulate and data.simulate.split_signal:
        count = SPLITS
    weights = experiment.weights[:, experiment.weighted_pixels].sum(axis=0)
    weights *= config.grid.relative_areas(experiment.weighted_pixels)
    thinnings = {
        band: kind.thinning(
            {experiment.setup(one): one.weight for one in config.receivers_in(band)},
            experiment.weighted_pixels,
            weights,
        )
        for band in config.bands
    }
    thin = {band: one.thin for band, one in thinnings.items()}
    thin = thin if min(thin.values()) > 1 else {}
    splits = [] if thin else kind.splits_for_matrix(offered, count)
    for_template = offered if data and data.template and (splits or thin) else []
    if for_template and len(for_template) != count:
        raise InputError(
            f"data.template: it must pass through each of the data's {count} splits by itself, but "
            f"the observer has {len(offered)}. Give the observer the data's splits, in their "
            "order, or remove the template: the matrices then correct for the leakage."
        )
    warnings = [one.warning for one in thinnings.values() if one.warning]
    return Splitting(splits, thin, for_template), warnings[:1]


def lacks_splits(data: Data, splitting: Splitting) -> bool:
    """Whether the data are split, and the matrices or the template are not."""
    if data.simulate:
        return data.simulate.split_signal and splitting.count == 1
    return splitting.count == 1 or bool(data.template and not splitting.template_splits)


class Observing:
    """The steps from drawn skies to co-added maps. `sharing` is a job's threads and ranks."""

    def __init__(self, experiment: Experiment, splitting: Splitting, **sharing: Any) -> None:
        self._experiment, self._config, self._sharing = experiment, experiment.config, sharing
        self.splitting = splitting
        #: Whether maps come with their own N, so that no coverage or weights are made beforehand.
        self.is_binned = self._config.observer.has_coverage and splitting.count > 1
        # An observer can hold much, such as its pointing, so only the last one is kept.
        self._observer = lru_cache(maxsize=1)(self._new_observer)
        self._parts_observer = lru_cache(maxsize=None)(self._new_parts_observer)

    def _new_observer(self, receiver: parts.Receiver, coverage_of: Callable[..., Any]) -> Any:
        return self._experiment.observer(receiver, coverage=coverage_of(receiver), **self._sharing)

    def _new_parts_observer(self, receivers: tuple[parts.Receiver, ...]) -> Any:
        """One receiver has weight 1: its weight is applied when it is co-added."""
        setups = [self._experiment.setup(one, **self._sharing) for one in receivers]
        weights = [one.weight / receivers[0].weight for one in receivers]
        return self._config.observer.parts_observer(dict(zip(setups, weights, strict=True)))

    def _beam(self, receiver: parts.Receiver, draws: Sequence[Draws]) -> Array:
        return self._experiment.beam(receiver, max(part.multipoles.high for part in draws) - 1)

    def whole(
        self,
        receiver: parts.Receiver,
        coverage_of: Callable[[parts.Receiver], Coverage | None],
        draws: Sequence[Draws],
        modes: str,
        pixels: Array,
    ) -> Iterator[tuple[str, Array, Array]]:
        """`simulate.reobserve` through all of a receiver's data."""
        observer, several = self._observer(receiver, coverage_of), draws[0].label != draws[-1].label
        return simulate.reobserve(
            observer,
            draws,
            modes,
            grid=self._experiment.sky_grid,
            beam=self._beam(receiver, draws),
            pixels=pixels,
            stepwise=several and self._config.observer.takes_small_batches(observer),
        )

    def in_parts(
        self,
        receivers: tuple[parts.Receiver, ...],
        step: Pass,
        draws: Sequence[Draws],
        modes: str,
        pixels: Array | None,
    ) -> Iterator[Observed]:
        """A step's `draws` through each part of some receivers that have one band and beam."""
        chosen = [Part(split) for split in self.splitting.splits]
        if thin := self.splitting.thin.get(receivers[0].band):
            thin, key = step.thin(thin), (self._config.seed, 4, *step.key)
            chosen = [Part(thin=thin, key=key, side=side) for side in (0, 1)]
        skies = DrawnSkies(self._experiment.sky_grid, draws, modes, self._beam(receivers[0], draws))
        return self._parts_observer(receivers).observe(chosen, skies, pixels)

    def template_in_parts(self, receiver: parts.Receiver, sky: Skies) -> Iterator[Observed]:
        """Through each of its splits, or else through all the data, which are never thinned."""
        chosen = [Part(split) for split in self.splitting.template_splits] or [Part()]
        return self._parts_observer((receiver,)).observe(chosen, sky, self._experiment.pixels)

    def new_coadd(self) -> Coadd:
        """Without a coverage, the maps themselves show where each receiver has data."""
        return Coadd(self._experiment.pixels, by_footprint=not self._config.observer.has_coverage)

    def coadd(
        self, band: str, found: Iterable[tuple[parts.Receiver, Observed]], part: int
    ) -> Array:
        """One part's map of a band on the mask's pixels, (pixels, 3, n)."""
        experiment = self._experiment
        if not self._config.observer.has_coverage:
            split = self.splitting.splits[part] if self.splitting.splits else None
            weights, total = experiment.users_weights(band, split), self.new_coadd()
            for receiver, observed in found:
                total.add(weights[receiver], observed.pixels, [observed.maps])
            return total.maps()
        binned = BinnedCoadd(experiment.pixels, self._config.observer.inverse)
        for receiver, observed in found:
            binned.add(receiver.weight, observed)
        kept, maps = binned.maps()
        if self.splitting.thin and (share := experiment.unseen_share(kept)) > 2 * MOST_UNSEEN:
            raise InputError(
                f"observer.thin: a sample of band {band} leaves {share:.0%} of the mask without "
                "I, Q and U. Lower thin, or shrink the mask."
            )
        return maps

    def _groups(self, band: str) -> list[tuple[parts.Receiver, ...]]:
        """A band's receivers. Those with one beam can be summed at once, and share their skies."""
        groups: dict[Any, list[parts.Receiver]] = {}
        for one in self._config.receivers_in(band):
            groups.setdefault(one.beam_key if self.is_binned else one.name, []).append(one)
        return [tuple(group) for group in groups.values()]

    def _each_part(
        self, step: Pass, draws: Sequence[Draws], groups: Sequence[str]
    ) -> Iterator[BandMaps]:
        def band_maps(band: str, modes: str) -> Iterator[Array]:
            pixels = self._experiment.pixels
            streams = {
                some[0]: self.in_parts(some, step, draws, modes, pixels)
                for some in self._groups(band)
            }
            for part in range(self.splitting.count):
                yield self.coadd(band, ((one, next(each)) for one, each in streams.items()), part)

        streams = [[band_maps(band, modes) for modes in groups] for band in self._config.bands]
        if self.splitting.count == 2:
            # Both parts' maps are held in the end, so only one band's skies need be.
            streams = [[iter([*stream]) for stream in band] for band in streams]
        for _ in range(self.splitting.count):
            yield [[next(stream) for stream in band] for band in streams]

    def _each_column(
        self,
        step: Pass,
        draws: Sequence[Draws],
        groups: Sequence[str],
        coverage_of: Callable[[parts.Receiver], Coverage | None],
        weights: Mapping[parts.Receiver, Array],
    ) -> Iterator[tuple[Any, BandMaps]]:
        config, coadds = self._config, dict[tuple[str, str, str], Coadd]()
        for one in config.receivers:
            for modes in groups:
                for label, seen, maps in self.whole(
                    one, coverage_of, draws, modes, self._experiment.pixels
                ):
                    total = coadds.setdefault((label, one.band, modes), self.new_coadd())
                    total.add(weights[one], seen, [maps])
        for piece in step.pieces:
            yield (
                piece,
                [
                    [coadds.pop((piece.label, band, modes)).maps() for modes in groups]
                    for band in config.bands
                ],
            )

    def spectra(
        self,
        step: Pass,
        draws: Sequence[Draws],
        groups: Sequence[str],
        coverage_of: Callable[[parts.Receiver], Coverage | None],
        weights_of: Callable[[], Mapping[parts.Receiver, Array]],
    ) -> Iterator[tuple[str, Sums]]:
        """Each column's sums for one step through every receiver, with no maps left over.

        `groups` are those of the modes. Of several ranks, only the first takes the spectra.
        """
        estimator, ranks = self._experiment.estimator, self._sharing.get("ranks")
        leads = not ranks or ranks.rank == 0
        if self.splitting.count == 1:
            for piece, maps in self._each_column(step, draws, groups, coverage_of, weights_of()):
                if leads:
                    sums = SpectrumSums([piece], estimator)
                    sums.add(maps)
                    yield from sums.result()
            return
        sums = SpectrumSums(step.pieces, estimator, self.splitting.count)
        for maps in self._each_part(step, draws, groups):
            if leads:
                sums.add(maps)
            del maps
        yield from sums.result() if leads else ()
