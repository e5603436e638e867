"""With `precision` or `max_maps`: the columns that a run may choose, and its first ones."""

from functools import cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from modemix.errors import InputError
from modemix.experiment.experiment import Experiment
from modemix.experiment.split_skies import SplitSkies
from modemix.experiment.splitting import Splitting
from modemix.observe.check import CHECK_MAPS
from modemix.sky.multipoles import Multipoles
from modemix.spectra import LMIN, MODES
from modemix.transfer.columns.column import ELL, Column, column, nested_column

#: The most draws of each node, and of each range of aliased multipoles.
Design: TypeAlias = dict[Multipoles, int]

#: The steps in which a column's draws grow. Two pairs are the fewest that have a scatter.
LADDER = (4, 6, 8, *(size * 2**power for power in range(2, 12) for size in (3, 4)))
_NODE_RATIO, _FEWEST_NODES = 1.6, 4
# The shipped flight takes about so many maps at a precision of 1σ, and 1/σ² as many.
_USUAL_MAPS = 12


def node(ell: int) -> Multipoles:
    return Multipoles(ell, ell + 1)


class Choices:
    """`classes` is the `sampling_classes`. A key that the user has set leaves no choice."""

    def __init__(
        self, experiment: Experiment, classes: int | None, splitting: Splitting, skies: SplitSkies
    ) -> None:
        config = self._config = experiment.config
        self._classes, self._thinned = classes, bool(splitting.thin)
        self._split_skies = skies
        self.aliased = [Multipoles(*ends) for ends in experiment.aliased_ranges]
        # A pipeline that runs elsewhere gets all its skies at once.
        self.is_fixed = config.observer.reads_exports
        self.column = cache(self._column)
        self.adds_draws = config.chooses("realizations")
        self.adds_nodes = config.chooses("interp.nodes") and "full" not in config.kinds

    def nodes_of(self, design: Design) -> list[Multipoles]:
        return sorted(one for one in design if one not in self.aliased)

    def _column(self, multipoles: Multipoles, draws: int, family: str = ELL) -> Column:
        classes = None if multipoles in self.aliased else self._classes
        make = nested_column if self.adds_draws else column
        return make(family, multipoles, draws, classes, thinned=self._thinned)

    def maps(self, multipoles: Multipoles, draws: int) -> int:
        """Of one column, for each receiver and split. One within the inputs is observed twice."""
        twice = multipoles in self.aliased and multipoles.low < self._config.input_length
        return len(MODES) * self.column(multipoles, draws).count * (1 + twice)

    def all_maps(self, design: Design) -> int:
        return sum(self.maps(*one) for one in design.items())

    @property
    def other_maps(self) -> dict[str, int]:
        """What a receiver re-observes besides its columns."""
        config, kinds = self._config, self._config.observers
        is_checked = config.check_observer and any(kind.is_checked for kind in kinds)
        return {
            "test skies": sum(one.skies for one in config.validation.values()),
            "the first check": CHECK_MAPS * is_checked,
            "an empty sky": int(any(kind.subtracts_empty for kind in kinds)),
            "the template": int(bool(config.data and config.data.template)),
            "skies through the splits": self._split_skies.count * bool(self._split_skies.parts),
        }

    @property
    def most_maps(self) -> float:
        """What `max_maps` leaves for the columns."""
        return (self._config.max_maps or np.inf) - sum(self.other_maps.values())

    def _first_nodes(self, count: int) -> list[int]:
        """The user's, and so many that are evenly spaced in log ℓ."""
        config, interp, length = self._config, self._config.interp, self._config.input_length
        if "full" in config.kinds:
            return list(range(LMIN, length))
        nodes = {LMIN, length - 1}
        nodes |= {*np.rint(np.geomspace(LMIN, length - 1, count)).astype(int).tolist()}
        if not self.adds_nodes:
            nodes = {LMIN, length - 1, *interp.nodes}
        if not config.chooses("interp.exact_below"):
            nodes |= set(range(LMIN, interp.exact_below))
        if interp.band_centers and not config.chooses("interp.band_centers"):
            nodes |= config.center_nodes
        return sorted(ell for ell in nodes if ell < length)

    def pilot(self) -> Design:
        """The first columns. With few maps to spend, it has fewer nodes."""
        config = self._config
        draws = LADDER[0] if self.adds_draws else config.realizations
        usual = 1 + round(np.log((config.input_length - 1) / LMIN) / np.log(_NODE_RATIO))
        for count in range(max(usual, _FEWEST_NODES), _FEWEST_NODES - 1, -1):
            design = dict.fromkeys([*map(node, self._first_nodes(count)), *self.aliased], draws)
            if (needed := self.all_maps(design)) <= self.most_maps:
                return self.evenly(design, self.most_maps) if self.is_fixed else design
        others = {name: count for name, count in self.other_maps.items() if count}
        raise InputError(
            f"max_maps: {config.max_maps} are too few. The coarsest matrix takes {needed}"
            + "".join(f", and {name} {count}" for name, count in others.items())
            + f". Set max_maps: {needed + sum(others.values())} or more."
        )

    def evenly(self, design: Design, maps: float) -> Design:
        """A design grown to at most so many `maps`, with no knowledge of where its error is."""
        if self.adds_nodes:
            ends = pairwise(one.low for one in self.nodes_of(design))
            between = (node(round((low * high) ** 0.5)) for low, high in ends)
            denser = dict.fromkeys(between, min(design.values())) | design
            design = denser if self.all_maps(denser) <= maps / (1 + self.adds_draws) else design
        spent = self.all_maps(design)
        for draws in LADDER if self.adds_draws else ():
            for one in sorted(one for one in design if design[one] < draws):
                if (spent := spent + self.maps(one, draws) - self.maps(one, design[one])) > maps:
                    return design
                design = design | {one: draws}
        return design

    def expected(self, design: Design) -> Design:
        """A guess at what a design will have grown to in the end."""
        goal = self._config.precision
        wanted = _USUAL_MAPS / goal.sigma**2 if goal else np.inf
        return design if self.is_fixed else self.evenly(design, min(wanted, self.most_maps))
