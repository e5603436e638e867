"""The parts of the data that a config's skies pass through: all, each split, or two samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from modemix.config import Config
from modemix.config.data_settings import Data
from modemix.config.own_observers import named_splits
from modemix.config.parts import Receiver
from modemix.errors import InputError
from modemix.experiment.experiment import Experiment
from modemix.observe.interface import Part, Split
from modemix.observe.kind import Thinning
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.transfer.columns.crossing import Crossing

# Unless it saves at least so much, `precision` does not choose thinning.
_WORTH_THINNING = 16
# What thinning adds to the error of BB falls as this grows, and only as the root of the draws.
_LARGER_FOR_T = 8
# Both orders take four times the sums of a pair of bands.
_MOST_ORDERED_BANDS = 4


def doubled(thin: int) -> int:
    """The `thin` of samples that are twice as large, and still apart."""
    return max(2, thin // 2)


@dataclass(frozen=True)
class Splitting:
    """The parts of the data between which J's cross-spectra are taken: by default, none."""

    splits: Sequence[Split] = ()
    #: For each band. If it is given, two samples take the place of the `splits`.
    thin: Mapping[str, int] = field(default_factory=dict)
    #: Those that the template and any `split_skies` pass through: the data's, or none.
    template_splits: Sequence[Split] = ()
    #: The `thin` of skies of pure T, if they need larger samples than those of E and B.
    temperature_thin: Mapping[str, int] = field(default_factory=dict)
    #: For a band whose `splits` and `template_splits` are not the first band's: those two.
    own: Mapping[str, Sequence[Sequence[Split]]] = field(default_factory=dict)
    #: If not all bands with parts are of one instrument: a number for each band's.
    instruments: Mapping[str, int] = field(default_factory=dict)
    #: The pairs of bands between which XY and YX are both measured.
    ordered: Sequence[str] = ()
    #: Whether skies pass through the data's splits where `data.split_skies` does not say.
    has_split_skies: bool = False
    #: The bands in whose thin samples a pair of detectors shares its flags.
    sharing_flags: Sequence[str] = ()

    @property
    def count(self) -> int:
        """The most maps that a receiver makes of a sky."""
        return max(2 if self.thin else 1, len(self.splits), *map(self.count_of, self.own))

    def count_of(self, band: str) -> int:
        return len(self.parts(band, ()))

    def splits_of(self, band: str) -> Sequence[Split]:
        return self.own[band][0] if band in self.own else self.splits

    def template_splits_of(self, band: str) -> Sequence[Split]:
        return self.own[band][1] if band in self.own else self.template_splits

    def parts(
        self, band: str, key: tuple[int, ...], *, larger: bool = False, modes: str = ""
    ) -> list[Part]:
        """`key` fixes the thin samples, which can be twice as large as usual."""
        if thin := self.thin.get(band):
            thin = self.temperature_thin.get(band, thin) if modes == "T" else thin
            thin = doubled(thin) if larger else thin
            return [Part(None, thin, key, side, band in self.sharing_flags) for side in (0, 1)]
        return [Part(split) for split in self.splits_of(band)] or [Part()]

    def keeps_t_apart(self, experiment: Experiment, receiver: Receiver) -> bool:
        """Whether a receiver's parts are known to turn no T into Q and U, and those not into T."""
        kind, shares = experiment.config.observer_of(receiver), receiver.band in self.sharing_flags
        return kind.keeps_t_apart(experiment.setup(receiver), shares_flags=shares)

    def template_parts(self, band: str) -> list[Part]:
        """Each of its splits, or else all the data, which are never thinned."""
        return [Part(split) for split in self.template_splits_of(band)] or [Part()]

    def crossing(self, config: Config) -> Crossing:
        """How the spectra of the config's bands are taken."""
        bands, pairs = config.bands, [*config.pairs]
        instruments = [self.instruments.get(band, 0) for band in bands]
        return Crossing(
            [*map(self.count_of, bands)], instruments, [*map(pairs.index, self.ordered)]
        )

    def dependencies(self, band: str) -> list[Any]:
        """What a receiver's maps depend on. Beside parts, all the data are stored as a part."""
        if band in self.thin:
            more = {"T": self.temperature_thin.get(band), "shared": band in self.sharing_flags}
            return [{"thin": self.thin[band]} | {key: one for key, one in more.items() if one}]
        return [self.splits_of(band)] * (self.count > 1)


def numbered(keys: Sequence[Any]) -> list[int]:
    """The same number for equal keys."""
    return [*map([*keys].index, keys)]


def _offered(experiment: Experiment, band: str) -> list[Split]:
    config, receivers = experiment.config, experiment.config.receivers_in(band)
    each = [config.observer_of(one).splits_offered(experiment.setup(one)) for one in receivers]
    if any(other != each[0] for other in each):
        raise InputError(
            f"observer.pointing: the files of the receivers of band {band} have different splits. "
            "Give all the same labels, or set observer.splits: false."
        )
    # An outside map passes through all the data.
    return [] if receivers[0].reobserve_data else each[0]


def _thinnings(
    experiment: Experiment, offered: Mapping[str, list[Split]], *, is_free: bool
) -> dict[str, Thinning]:
    """Of each band that has a timestream."""
    config, pixels = experiment.config, experiment.weighted_pixels
    weights = experiment.weights[:, pixels].sum(axis=0) * config.grid.relative_areas(pixels)
    found, of_like_scans = dict[str, Thinning](), list[tuple[Any, Thinning]]()
    for band in (band for band in config.bands if config.observer_in(band).has_coverage):
        kind = config.observer_in(band)
        thinner = kind.with_thinning(offered[band]) if is_free and kind is config.observer else kind
        receivers = {experiment.setup(one): one.weight for one in config.receivers_in(band)}
        key = thinner, [*receivers.values()]
        known = next((one for other, one in of_like_scans if other == key), None)
        found[band] = known or thinner.thinning(receivers, pixels, weights)
        # Receivers of a built-in scan differ only by chance.
        if kind.built_in_flight and found[band].is_dear:
            of_like_scans.append((key, found[band]))
    return found


def _thin(
    experiment: Experiment, offered: Mapping[str, list[Split]], kept: Mapping[str, int] | None
) -> tuple[Splitting, list[str]]:
    """A splitting that says how each band is thinned, and warnings. All thin, or none."""
    config, data = experiment.config, experiment.config.data
    many = [b for b in config.bands if len(named_splits(config.observer_in(b))) > 2]
    # A template is subtracted split by split, and thin samples would not show its splits' leakage.
    is_free = config.chooses("observer.thin") and not (data and data.template) and not many
    thinnings = _thinnings(experiment, offered, is_free=is_free)
    thin = {band: one.thin for band, one in thinnings.items()}
    is_chosen = is_free and config.observer.has_coverage and config.usual_receivers
    thin = thin if min(thin.values(), default=1) >= (_WORTH_THINNING if is_chosen else 2) else {}
    if thin and many:
        raise InputError(
            f"observer.thin: the observer of band {many[0]} has more than two splits, and beside "
            "those the error of thinning cannot be measured. Remove thin, or give it two splits."
        )
    # A choice that was left to modemix is worth a word only where it is costly.
    notable = (one for one in thinnings.values() if one.is_costly or not is_free)
    warnings = [one.warning for one in notable if one.warning]
    if kept is not None and kept != thin:
        warnings = [
            f"observer.thin: the finished work in this folder has {min(kept.values(), default=1)}, "
            f"which is kept. A new folder would take {min(thin.values(), default=1)}."
        ]
        thin = {band: own for band, own in kept.items() if band in thinnings}
    for_t = {
        band: max(2, int(min(own, thinnings[band].for_leakage / _LARGER_FOR_T)))
        for band, own in thin.items()
    }
    for_t = for_t if config.is_adaptive and for_t != thin else {}
    sharing = [band for band in thin if thinnings[band].shares_flags]
    return Splitting(thin=thin, temperature_thin=for_t, sharing_flags=sharing), warnings[:1]


def _data_splits(data: Data | None, band: str) -> int:
    """How many a band's data really have. One without data goes with the others."""
    if not data or data.simulate:
        return SPLITS if data and data.simulate and data.simulate.split_signal else 0
    return len(data.splits.get(band, ())) or max(map(len, data.splits.values()))


def _splits(config: Config, band: str, offered: list[Split], *, thinned: bool) -> list[list[Split]]:
    """A band's `splits` and `template_splits`."""
    data, count = config.data, _data_splits(config.data, band)
    splits = (
        [] if thinned or not offered else config.observer_in(band).splits_for_matrix(offered, count)
    )
    if not data or not (splits or thinned):
        return [splits, []]
    if data.template and offered and len(offered) != count:
        raise InputError(
            f"data.template: it must pass through each of the data's {count} splits by itself, but "
            f"the observer has {len(offered)}. Give the observer the data's splits, in their "
            "order, or remove the template: the matrices then correct for the leakage."
        )
    return [
        splits,
        offered if data.template or (data.split_skies and len(offered) == count) else [],
    ]


def _ordered(config: Config) -> list[str]:
    """The pairs whose two orders may differ. A built-in scan's receivers differ only by chance."""

    def may_differ(*bands: str) -> bool:
        one, two = map(config.observer_in, bands)
        is_users = not (one.is_identity or one.built_in_flight)
        return one != two or (is_users and len(config.bands) <= _MOST_ORDERED_BANDS)

    if not config.both_orders or config.against_both_orders or not config.finest_kind:
        return []
    crossed = {name: pair for name, pair in config.pairs.items() if pair[0] != pair[1]}
    return [name for name, two in crossed.items() if config.both_orders is True or may_differ(*two)]


def splitting_of(
    experiment: Experiment, kept: Mapping[str, int] | None = None
) -> tuple[Splitting, list[str]]:
    """The splitting that a config asks for, and warnings. It takes a look at the pointing.

    A `thin` that is `kept` from an earlier run takes the place of the one that is found.
    """
    config = experiment.config
    offered = {band: _offered(experiment, band) for band in config.bands}
    thinned, warnings = _thin(experiment, offered, kept)
    thin = thinned.thin
    each = {band: _splits(config, band, own, thinned=band in thin) for band, own in offered.items()}
    splits, for_template = usual = each[config.bands[0]]
    own = {band: one for band, one in each.items() if one != usual}
    if own and config.reference:
        raise InputError(
            f"reference: the stand-in has other splits in band {min(own)} than in band "
            f"{config.bands[0]}. Give all the same, or set observer.splits: false."
        )
    keys = {band: (config.instrument_of(band), one[0]) for band, one in each.items() if one[0]}
    keys |= dict.fromkeys(thin, (None, []))
    numbers = dict(zip(keys, numbered([*keys.values()]), strict=True))
    instruments = numbers if any(numbers.values()) else {}
    return replace(
        thinned,
        splits=splits,
        template_splits=for_template,
        own=own,
        instruments=instruments,
        ordered=_ordered(config),
        has_split_skies=True,
    ), warnings


def simulated_parts(config: Config, splitting: Splitting, band: str) -> list[Part]:
    """Those that the sky of `data.simulate` passes through. A thin one is as large as a sample."""
    assert config.data and config.data.simulate
    splits = [Part(split, splitting.thin.get(band, 1), (config.seed, 5)) for split in range(SPLITS)]
    return splits if config.data.simulate.split_signal or splitting.count > 1 else [Part()]


def lacking_splits(config: Config, splitting: Splitting) -> list[str]:
    """The bands whose data are filtered split by split, and whose matrices or template are not."""
    data = config.data
    assert data
    if data.simulate:
        return config.bands * (data.simulate.split_signal and splitting.count == 1)
    return [
        band
        for band, files in data.splits.items()
        if len(files) > 1 and not config.receivers_in(band)[0].is_outside
        if splitting.count_of(band) == 1
        or (data.template and not splitting.template_splits_of(band))
    ]
