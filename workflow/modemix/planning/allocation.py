"""Where more skies lower the matrices' error most: more draws of a column, or a new node."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from modemix.planning.design import LADDER, Choices, Design, node
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import nested_in
from modemix.spectra import Array
from modemix.transfer.precision import Variances, reached, urgency

# Of the variance of interpolating across a gap, what is left in each half of it.
_IN_EACH_HALF = 1 / 16
_STEPS_AT_ONCE = 6


@dataclass(frozen=True)
class Addition:
    """A column's new number of `draws`, the maps that it costs, and the precision to expect."""

    multipoles: Multipoles
    draws: int
    maps: int
    expected: float


@dataclass(frozen=True)
class _Option:
    multipoles: Multipoles
    draws: int
    maps: int
    variances: dict[Multipoles, Array]  #: of the columns that it changes
    gap: tuple[int, int] | None = None  #: that it halves


class Allocation:
    """A design's variances, and how each addition is expected to change them."""

    def __init__(self, choices: Choices, design: Design, found: Variances) -> None:
        self._choices, self._design = choices, dict(design)
        self._columns, self._gaps = dict(found.columns), dict(found.gaps)
        self._total = found.total

    def _scatter(self, multipoles: Multipoles, draws: int) -> float:
        """A column's variance, in units of that of one draw."""
        own = self._choices.column(multipoles, draws)
        nested = nested_in(own.sampling)
        return (nested.unseen_share(multipoles, own.count) if nested else not own.most) / own.count

    def _more_draws(self) -> Iterator[_Option]:
        """Several steps at once can be worth more than the first: they may complete a round."""
        choices = self._choices
        for one, draws in self._design.items() if choices.adds_draws else ():
            now, scatter = choices.column(one, draws), self._scatter(one, draws)
            larger = {choices.column(one, size): size for size in reversed(LADDER) if size > draws}
            for column, size in [*larger.items()][::-1][:_STEPS_AT_ONCE] if scatter else ():
                # An exact column that takes the place of combs has draws of its own.
                reused = choices.maps(one, draws) * (column.label == now.label)
                variance = self._columns[one] * self._scatter(one, size) / scatter
                if column != now:
                    yield _Option(one, size, choices.maps(one, size) - reused, {one: variance})

    def _more_nodes(self) -> Iterator[_Option]:
        """A node stands for half of each gap beside it, and its error grows with that width."""
        ells = [one.low for one in self._choices.nodes_of(self._design)]
        padded = np.pad(ells, 1, mode="constant", constant_values=(ells[0] - 1, ells[-1] + 1))
        widths = dict(zip(ells, (padded[2:] - padded[:-2]) / 2, strict=True))
        for low, high in pairwise(ells) if self._choices.adds_nodes else ():
            if high - low == 1:
                continue
            middle = int(np.clip(round((low * high) ** 0.5), low + 1, high - 1))
            new, draws = node(middle), min(self._design[node(low)], self._design[node(high)])
            variances, each = {}, []
            for end, lost in ((low, high - middle), (high, middle - low)):
                own, width = self._columns[node(end)], widths[end]
                variances[node(end)] = own * (1 - lost / 2 / width) ** 2
                if scatter := self._scatter(node(end), self._design[node(end)]):
                    each.append(own / width**2 / scatter)
            density = np.mean(each or [0 * own], axis=0)
            variances[new] = density * ((high - low) / 2) ** 2 * self._scatter(new, draws)
            yield _Option(new, draws, self._choices.maps(new, draws), variances, (low, high))

    def _halves(self, option: _Option) -> dict[tuple[int, int], Array]:
        if not option.gap:
            return {}
        ends = pairwise([option.gap[0], option.multipoles.low, option.gap[1]])
        return {gap: self._gaps[option.gap] * _IN_EACH_HALF * (gap[1] > gap[0] + 1) for gap in ends}

    def _change(self, option: _Option) -> Array:
        change = sum(new - self._columns.get(one, 0) for one, new in option.variances.items())
        gap = sum(self._halves(option).values()) - self._gaps[option.gap] if option.gap else 0
        return np.asarray(change + gap)

    def _gain(self, option: _Option, weights: Array) -> float:
        """For each map. A new node also averages the Monte Carlo error down, but that counts only
        where its neighbours have no round or basis left to complete, which does far more."""
        change = self._change(option)
        if option.gap and self._choices.adds_draws and not all(map(self._is_whole, option.gap)):
            change = sum(self._halves(option).values()) - self._gaps[option.gap]
        return -float(np.vdot(weights, change)) / option.maps

    def _is_whole(self, ell: int) -> bool:
        own = self._choices.column(node(ell), self._design[node(ell)])
        return self._scatter(node(ell), self._design[node(ell)]) * own.count < 1 / 2

    def additions(self, maps: float) -> list[Addition]:
        """The best for their cost, one after another, until they take so many `maps`."""
        found: list[Addition] = []
        while maps > 0 and (options := [*self._more_draws(), *self._more_nodes()]):
            weights = urgency(self._total)
            gains = [self._gain(one, weights) for one in options]
            if max(gains) <= 0:
                break
            best = options[int(np.argmax(gains))]
            self._total = np.maximum(self._total + self._change(best), 0)
            self._gaps |= self._halves(best)
            self._columns |= best.variances
            self._design[best.multipoles] = best.draws
            found.append(Addition(best.multipoles, best.draws, best.maps, reached(self._total)))
            maps -= best.maps
        return found
