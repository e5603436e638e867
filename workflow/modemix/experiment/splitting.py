"""The parts of the data that a config's skies pass through: all, each split, or two samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from modemix.config.data_settings import Data
from modemix.errors import InputError
from modemix.experiment.experiment import Experiment
from modemix.observe.interface import Part, Split
from modemix.observe.kind import Thinning
from modemix.observe.timestream.scans.flight import SPLITS

# Unless it saves at least so much, `precision` does not choose thinning.
_WORTH_THINNING = 16
# What thinning adds to the error of BB falls as this grows, and only as the root of the draws.
_LARGER_FOR_T = 8


def doubled(thin: int) -> int:
    """The `thin` of samples that are twice as large, and still apart."""
    return max(2, thin // 2)


@dataclass(frozen=True)
class Splitting:
    """The parts of the data between which J's cross-spectra are taken: by default, none."""

    splits: Sequence[Split] = ()
    #: For each band. If it is given, two samples take the place of the `splits`.
    thin: Mapping[str, int] = field(default_factory=dict)
    #: Those that the template passes through: one for each of the data's, or none.
    template_splits: Sequence[Split] = ()
    #: The `thin` of skies of pure T, if they need larger samples than those of E and B.
    temperature_thin: Mapping[str, int] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """How many maps each receiver makes of a sky."""
        return 2 if self.thin else len(self.splits) or 1

    def parts(
        self, band: str, key: tuple[int, ...], *, larger: bool = False, modes: str = ""
    ) -> list[Part]:
        """`key` fixes the thin samples, which can be twice as large as usual."""
        if thin := self.thin.get(band):
            thin = self.temperature_thin.get(band, thin) if modes == "T" else thin
            thin = doubled(thin) if larger else thin
            return [Part(thin=thin, key=key, side=side) for side in (0, 1)]
        return [Part(split) for split in self.splits] or [Part()]

    @property
    def template_parts(self) -> list[Part]:
        """Each of its splits, or else all the data, which are never thinned."""
        return [Part(split) for split in self.template_splits] or [Part()]

    def dependencies(self, band: str) -> list[Any]:
        """What a receiver's maps depend on."""
        if self.temperature_thin:
            return [{"thin": self.thin[band], "T": self.temperature_thin[band]}]
        return [{"thin": self.thin[band]}] if self.thin else [self.splits] * bool(self.splits)


def splitting_of(
    experiment: Experiment, kept: Mapping[str, int] | None = None
) -> tuple[Splitting, list[str]]:
    """The splitting that a config asks for, and warnings. It takes a look at the pointing.

    A `thin` that is `kept` from an earlier run takes the place of the one that is found.
    """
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
    # A template is subtracted split by split, and thin samples would not show its splits' leakage.
    is_free = config.chooses("observer.thin") and not (data and data.template)
    thinner = kind.with_thinning(offered) if is_free else kind
    thinnings, of_like_scans = dict[str, Thinning](), dict[tuple[float, ...], Thinning]()
    for band in config.bands:
        receivers = {experiment.setup(one): one.weight for one in config.receivers_in(band)}
        known = of_like_scans.get(key := tuple(receivers.values()))
        thinnings[band] = known or thinner.thinning(receivers, experiment.weighted_pixels, weights)
        # Receivers of a built-in scan differ only by chance.
        if config.flies and thinnings[band].is_dear:
            of_like_scans[key] = thinnings[band]
    thin = {band: one.thin for band, one in thinnings.items()}
    thin = thin if min(thin.values()) >= (_WORTH_THINNING if is_free else 2) else {}
    warnings = [one.warning for one in thinnings.values() if one.warning]
    # A choice that was left to modemix is worth a word only where it is costly.
    warnings = [text for text in warnings if not is_free or "times faster" in text]
    if kept is not None and kept != thin:
        warnings = [
            f"observer.thin: the finished work in this folder has {min(kept.values(), default=1)}, "
            f"which is kept. A new folder would take {min(thin.values(), default=1)}."
        ]
        thin = dict(kept)
    for_t = {
        band: max(2, int(min(own, thinnings[band].for_leakage / _LARGER_FOR_T)))
        for band, own in thin.items()
    }
    splits = [] if thin else kind.splits_for_matrix(offered, count)
    for_template = offered if data and data.template and (splits or thin) else []
    if for_template and len(for_template) != count:
        raise InputError(
            f"data.template: it must pass through each of the data's {count} splits by itself, but "
            f"the observer has {len(offered)}. Give the observer the data's splits, in their "
            "order, or remove the template: the matrices then correct for the leakage."
        )
    for_t = for_t if config.is_adaptive and for_t != thin else {}
    return Splitting(splits, thin, for_template, for_t), warnings[:1]


def lacks_splits(data: Data, splitting: Splitting) -> bool:
    """Whether the data are split, and the matrices or the template are not."""
    if data.simulate:
        return data.simulate.split_signal and splitting.count == 1
    return splitting.count == 1 or bool(data.template and not splitting.template_splits)
