"""The skies that an observer which runs elsewhere is given, and the maps that it must return."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from modemix.bandpowers.leakage import TEMPLATE
from modemix.config import parts
from modemix.errors import InputError
from modemix.experiment.data import DataMaps
from modemix.observe.empty import EMPTY, EmptySky
from modemix.observe.interface import Skies
from modemix.observe.ordering import correlation
from modemix.planning.batches import Batch, plan_batches
from modemix.planning.fingerprints import fingerprint
from modemix.planning.plan import Plan
from modemix.sky.skies import DrawnSkies, sky_name
from modemix.spectra import Array
from modemix.transfer.columns.column import ALIASED, Column, modes_of

_WRONG_UNITS, _UNRELATED = 300, 0.3


class Exports:
    """Of a plan whose observer `reads_exports`."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._experiment, self.config = plan, plan.experiment, plan.config
        self.folder = Path(plan.config.results) / "export"
        self._has_template = bool(plan.config.data and plan.config.data.template)
        self._columns = {
            sky_name(column.label, mode, index): column
            for column in plan.columns
            for mode in modes_of(column.family)
            for index in range(column.count)
        }
        #: The name of every sky that each receiver re-observes.
        self.names = sorted(self._columns) + [EMPTY] * plan.config.observer.subtracts_empty
        self.names += [f"{TEMPLATE}0"] * self._has_template
        self.fingerprints = cache(self._fingerprints)

    def _fingerprints(self, receiver: parts.Receiver) -> dict[str, str]:
        """For each of the `names`, a hash of what the sky depends on and its name does not say."""
        config = self.config
        beam = np.char.mod("%.5e", self._experiment.beam(receiver, self._experiment.sky_length - 1))
        common = config.seed, config.grid, config.pixel_window
        own = {
            column: fingerprint(
                common, beam[:, column.multipoles.low : column.multipoles.high].tolist()
            )
            for column in self._plan.columns
        }
        found = {name: own[self._columns[name]] for name in self.names if name in self._columns}
        if config.observer.subtracts_empty:
            found[EMPTY] = fingerprint(config.grid)
        if self._has_template:
            found[self.names[-1]] = fingerprint(
                config.grid,
                beam[0, : config.sky_lmax + 1].tolist(),
                self._plan.template_dependencies(),
            )
        return found

    def is_blank(self, receiver: parts.Receiver, path: Path) -> bool:
        """Whether a returned map is zero, as it stays for a sky that is filtered away."""
        return (
            not self._observers(receiver)[0]
            .read(path, self.config.grid, self._experiment.pixels, blank=True)
            .any()
        )

    def skies(self, receiver: parts.Receiver) -> Iterator[Skies]:
        config, experiment = self.config, self._experiment
        for batch in plan_batches(self._plan.columns, [], config.jobs):
            beam = experiment.beam(receiver, max(member.high for member in batch.members) - 1)
            for draws in self._plan.draws(batch.pieces.values()):
                yield DrawnSkies(experiment.sky_grid, [draws], batch.modes, beam)
        if config.observer.subtracts_empty:
            yield EmptySky(config.grid)
        if self._has_template:
            yield DataMaps(experiment).template(receiver)

    def returned(self, receiver: parts.Receiver) -> list[Path]:
        """Where the map of each of the `names` is expected, split by split."""
        return [one.path(name) for one in self._observers(receiver) for name in self.names]

    def _observers(self, receiver: parts.Receiver) -> list[Any]:
        return [*map(self.config.observer.observer, self._experiment.setups(receiver))]

    def missing(self) -> list[Path]:
        paths = (path for one in self.config.usual_receivers for path in self.returned(one))
        return [path for path in paths if not path.is_file()]

    def require_own_maps(self) -> None:
        """Refuse receivers that have different beams, and yet would read the same maps."""
        first, *others = self.config.usual_receivers
        for other in others:
            same_place = self.returned(other)[0] == self.returned(first)[0]
            if same_place and self.fingerprints(other) != self.fingerprints(first):
                raise InputError(
                    f"observer.template: {first.name} and {other.name} have different beams, but "
                    "it gives their maps the same names. Put {receiver} in it."
                )

    def require_returned(self) -> None:
        self.require_own_maps()
        if missing := self.missing():
            listed = "".join(f"\n  {path}" for path in missing[:10]) + "\n  …" * (len(missing) > 10)
            count = len(self.returned(self.config.usual_receivers[0])) * len(
                self.config.usual_receivers
            )
            raise InputError(
                f"observer.template: {len(missing)} of {count} re-observed maps are missing. "
                "`modemix export` writes the skies to re-observe, and lists every missing map in "
                f"{self.folder / 'missing.txt'}:{listed}"
            )

    def _first_draw(self, column: Column, receiver: parts.Receiver) -> tuple[Skies, Array, Array]:
        """A column's first skies, and on the mask's pixels their maps and those returned."""
        batch, pixels = (
            Batch(column.family, column.sampling, (column.multipoles,), 0, 1, 3),
            self._experiment.pixels,
        )
        beam = self._experiment.beam(receiver, column.multipoles.high - 1)
        draws = list(self._plan.draws(batch.pieces.values()))
        skies = DrawnSkies(self._experiment.sky_grid, draws, batch.modes, beam)
        return (
            skies,
            skies.render(pixels, slice(None)),
            self.config.observer.linear_observer(self._experiment.setups(receiver)[0]).observe(
                skies, pixels
            ),
        )

    @property
    def _in_band(self) -> list[Column]:
        return [one for one in self._plan.columns if not one.family.startswith(ALIASED)]

    def picture(self, receiver: parts.Receiver) -> Array:
        """I and Q of the broadest sky, as given and as returned: (2, the mask's pixels, 2)."""
        broadest = max(self._in_band, key=lambda one: one.multipoles.high - one.multipoles.low)
        return np.array(self._first_draw(broadest, receiver)[1:])[:, :, :2].sum(axis=3)

    def compare_with_skies(self) -> list[str]:
        """In place of the first check: refuse maps in other units, and warn of unrelated ones."""
        warnings = []
        # The highest multipoles are those that a filter spares.
        finest = max(self._in_band, key=lambda one: one.multipoles.low)
        for receiver in self.config.usual_receivers:
            skies, *maps = self._first_draw(finest, receiver)
            given, back = (one.ravel() for one in maps)
            start = f"observer.template: the map of {skies.names[0]} for {receiver.name}"
            gain = float(np.linalg.norm(back) / np.linalg.norm(given)) if back.any() else 1
            if not 1 / _WRONG_UNITS < gain < _WRONG_UNITS:
                raise InputError(
                    f"{start} is {gain:.1g} times its sky, which was in μK. Set observer.units to "
                    "what the maps hold. To go on regardless, set check_observer: false."
                )
            if back.any() and correlation(back, given) < _UNRELATED:
                warnings.append(
                    f"{start} hardly resembles its sky. Check that it was made from this export, "
                    "and observer.ordering."
                )
        return warnings
