"""The one path from skies to co-added maps and their spectra. The whole data is one part."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from itertools import product
from typing import Any, TypeAlias

from modemix.config.parts import Receiver
from modemix.errors import InputError
from modemix.experiment.experiment import MOST_UNSEEN, Experiment
from modemix.experiment.splitting import Splitting
from modemix.observe.coadd import BinnedCoadd, Coadd, ReceiverMaps
from modemix.observe.coverage import Coverage
from modemix.observe.interface import Observed, Part, PartsObserver, Skies, Split, with_data
from modemix.observe.kind import EachSplit
from modemix.sky.skies import DrawnSkies, Draws, PackedSkies
from modemix.spectra import MODES, Array
from modemix.transfer.columns.column import ColumnDraws
from modemix.transfer.columns.simulate import STEP_DRAWS, Pass, whole_columns
from modemix.transfer.columns.sums import Sums, sums_of

#: Receivers of one band that are observed as one. The first stands for all.
Group: TypeAlias = tuple[Receiver, ...]


@dataclass(frozen=True)
class Prepared:
    """What is found once for the whole data, and spares each batch a pass over the pointing."""

    coverage: Callable[[Receiver], Coverage | None]
    weight: Callable[[Receiver], Array]  #: in its band's map, (the mask's pixels, 3, 3)

    @classmethod
    def on_demand(cls, experiment: Experiment) -> "Prepared":
        coverage = cache(experiment.coverage)
        weights = cache(partial(experiment.coadd_weights, coverage))
        return cls(coverage, lambda receiver: weights()[receiver])


class Observing:
    """`sharing` is a job's threads and ranks. `prepared` is of use only with no splits."""

    def __init__(
        self,
        experiment: Experiment,
        splitting: Splitting,
        prepared: Prepared | None = None,
        **sharing: Any,
    ) -> None:
        self._experiment, self._config, self._sharing = experiment, experiment.config, sharing
        self.splitting, self._prepared = splitting, prepared if splitting.count == 1 else None
        # Other observers can hold much, such as their pointing, so only the last one is kept.
        self._kept = {True: cache(self._new_observer), False: lru_cache(1)(self._new_observer)}

    def is_binned(self, band: str) -> bool:
        """Whether its maps come with their own N, by which their sum is divided."""
        return self._config.observer_in(band).has_coverage and not self._prepared

    # From skies to one receiver's maps

    def _observer(self, group: Group) -> PartsObserver:
        return self._kept[self.is_binned(group[0].band)](group)

    def _new_observer(self, group: Group) -> PartsObserver:
        """The first receiver has weight 1: its weight is applied when it is co-added."""
        experiment, kind = self._experiment, self._config.observer_of(group[0])
        if self.is_binned(group[0].band):
            setups = (experiment.setup(one, **self._sharing) for one in group)
            weights = (one.weight / group[0].weight for one in group)
            return kind.parts_observer(dict(zip(setups, weights, strict=True)))
        coverage = self._prepared.coverage(*group) if self._prepared else None
        return EachSplit(kind, experiment.setup(*group, coverage=coverage, **self._sharing))

    def observe(
        self, group: Group, parts: Sequence[Part], skies: Skies, *, everywhere: bool = False
    ) -> Iterator[Observed]:
        """Each part's maps, on the mask's pixels or `everywhere` that it has data."""
        pixels = None if everywhere else self._experiment.pixels
        return self._observer(group).observe(parts, skies, pixels)

    def bundles(self, one: Pass) -> list[tuple[ColumnDraws, ...]]:
        """The columns whose maps stay in one array. With parts, all share each N⁻¹."""
        return [(piece,) for piece in one.pieces] if self.splitting.count == 1 else [one.pieces]

    def observe_pass(
        self, group: Group, one: Pass, draws: Sequence[Draws], modes: str, **where: bool
    ) -> Iterator[Observed]:
        """A pass's `draws`, each as the `modes`: the maps of each of its `bundles` in each part."""
        key, experiment = (self._config.seed, 4, *one.key), self._experiment
        parts = self.splitting.parts(group[0].band, key, larger=one.is_low, modes=modes)
        beam = experiment.beam(group[0], max(some.multipoles.high for some in draws) - 1)
        sizes = iter(sum(len(piece.indices) for piece in some) for some in self.bundles(one))
        several = len(self.bundles(one)) > 1
        few = STEP_DRAWS if several and self._observer(group).takes_small_batches() else math.inf
        packs = modes == MODES and all(self.splitting.keeps_t_apart(experiment, r) for r in group)
        for some in whole_columns(draws, few):
            packed = PackedSkies(experiment.sky_grid, some, beam) if packs else None
            skies = packed or DrawnSkies(experiment.sky_grid, some, modes, beam)
            for found in self.observe(group, parts, skies, **where):
                found = replace(found, maps=packed.unpacked(found.maps)) if packed else found
                done = 0
                while several and done < found.maps.shape[2]:
                    start, done = done, done + len(modes) * next(sizes)
                    yield Observed(*with_data(found.pixels, found.maps[:, :, start:done]))
                if not several:
                    yield found

    # From receivers' maps to a band's

    def _new_coadd(self, band: str) -> BinnedCoadd | Coadd:
        kind, pixels = self._config.observer_in(band), self._experiment.pixels
        if self.is_binned(band):
            return BinnedCoadd(pixels, kind.inverse)
        # Without a coverage, the maps themselves show where each receiver has data.
        is_shared = len(self._config.receivers_in(band)) > 1
        return Coadd(pixels, by_footprint=is_shared and not kind.has_coverage)

    def _weight(self, receiver: Receiver, split: Split | None) -> Any:
        if self._prepared:
            return self._prepared.weight(receiver)
        if self.is_binned(receiver.band):
            return receiver.weight
        return self._experiment.users_weights(receiver.band, split)[receiver]

    def _maps_of(self, band: str, total: BinnedCoadd | Coadd) -> Array:
        maps = total.maps()
        is_sample = isinstance(total, BinnedCoadd) and band in self.splitting.thin
        share = self._experiment.unseen_share(total.kept) if is_sample else 0  # type: ignore[union-attr]
        if share > 2 * MOST_UNSEEN:
            raise InputError(
                f"observer.thin: a sample of band {band} leaves {share:.0%} of the mask without "
                "I, Q and U. Lower thin, or shrink the mask."
            )
        return maps

    def coadd(
        self, band: str, found: Iterable[tuple[Receiver, ReceiverMaps]], split: Split | None = None
    ) -> Array:
        """One part's maps of a band, (the mask's pixels, 3, n), from those of its receivers."""
        total = self._new_coadd(band)
        for receiver, observed in found:
            total.add(self._weight(receiver, split), observed)
        return self._maps_of(band, total)

    def groups(self, band: str) -> list[Group]:
        """A band's receivers. Those with one beam and observer are summed at once, on one sky."""
        groups: dict[Any, list[Receiver]] = {}
        for one in self._config.receivers_in(band):
            key = (one.beam_key, repr(one.observer)) if self.is_binned(band) else one.name
            groups.setdefault(key, []).append(one)
        return [tuple(group) for group in groups.values()]

    def band_maps(
        self, band: str, parts: Sequence[Part], skies_of: Callable[[Receiver], Skies]
    ) -> Iterator[Array]:
        """Each part's co-added maps of some skies, which are given as each receiver sees them."""
        streams = {g[0]: self.observe(g, parts, skies_of(g[0])) for g in self.groups(band)}
        return self._part_by_part(band, parts, streams)

    def _part_by_part(
        self, band: str, parts: Sequence[Part], streams: dict[Receiver, Iterator[Observed]]
    ) -> Iterator[Array]:
        for part in parts:
            yield self.coadd(band, ((one, next(own)) for one, own in streams.items()), part.split)

    # From a pass to its spectra

    def _coadded_pass(
        self, one: Pass, draws: Sequence[Draws], mode_groups: Sequence[str], band: str
    ) -> list[Iterator[Array]]:
        """For each group of modes, the band's maps of each bundle in each part."""
        parts = len(self.bundles(one)) * self.splitting.parts(band, ())
        observe, groups = partial(self.observe_pass, one=one, draws=draws), self.groups(band)
        if self.splitting.count > 2:
            return [
                self._part_by_part(band, parts, {g[0]: observe(g, modes=modes) for g in groups})
                for modes in mode_groups
            ]
        # So few parts are all held in the end, and then only one receiver's skies need be.
        totals = {modes: [self._new_coadd(band) for _ in parts] for modes in mode_groups}
        for group, modes in product(groups, mode_groups):
            each = zip(parts, totals[modes], observe(group, modes=modes), strict=True)
            for part, total, observed in each:
                total.add(self._weight(group[0], part.split), observed)
        return [self._one_by_one(band, own) for own in totals.values()]

    def _one_by_one(self, band: str, totals: list[BinnedCoadd | Coadd]) -> Iterator[Array]:
        """Each is let go once it has been used."""
        while totals:
            yield self._maps_of(band, totals.pop(0))

    def spectra(
        self, one: Pass, draws: Sequence[Draws], mode_groups: Sequence[str]
    ) -> Iterator[tuple[str, Sums]]:
        """Each column's sums for one pass through every receiver, with no maps left over."""
        bands = [self._coadded_pass(one, draws, mode_groups, band) for band in self._config.bands]
        ranks, crossing = self._sharing.get("ranks"), self.splitting.crossing(self._config)
        for pieces in self.bundles(one):
            each_part = (
                [
                    [*map(next, streams)] if part < count else []
                    for streams, count in zip(bands, crossing.counts, strict=True)
                ]
                for part in range(self.splitting.count)
            )
            if ranks and ranks.rank:
                # Every rank must take part in the observing, and the first takes the spectra.
                deque(each_part, maxlen=0)
            else:
                yield from sums_of(pieces, self._experiment.estimator, each_part, crossing)
