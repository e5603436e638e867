"""A run with `precision` goes in rounds: simulate a design, judge it, and add to it.

The additions come in one order, whatever the precision. That only says how far down the list to
go, so a finer one finds all the draws of a coarser one among its own.
"""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from modemix.bandpowers.layout import some_pairs
from modemix.config import Config
from modemix.config.precision import FINEST
from modemix.planning.allocation import Addition, Allocation
from modemix.planning.design import Choices, Design
from modemix.sky.multipoles import Multipoles
from modemix.transfer.precision import Variances, reached

# Each list of additions multiplies the maps by so much, before it is made anew from better errors.
_GROWTH = 2.3
# A round is a wait for all its jobs, so it aims a little beyond the goal and adds a fair share.
_AIM, _LEAST_SHARE = 0.96, 0.08
# If a whole list would leave more than this of the error, more skies do not help.
_STALLED, _MOST_ROUNDS = 0.97, 24


@dataclass(frozen=True, eq=False)
class Round:
    """The `design` to simulate, and the `maps` that all rounds so far have cost."""

    design: Design
    maps: int
    number: int = 0
    waiting: list[Addition] = field(default_factory=list)  #: the rest of the present list
    expected: float = 0  #: the precision that this list expects of the design
    #: Once the design is the last: what it reached, and for each pair of bands its errors.
    outcome: dict[str, Any] | None = None

    def as_text(self) -> str:
        design = [[one.low, one.high, draws] for one, draws in self.design.items()]
        return json.dumps(asdict(replace(self, design={})) | {"design": design})

    @classmethod
    def from_text(cls, text: str) -> "Round":
        saved = json.loads(text)
        design = {Multipoles(low, high): draws for low, high, draws in saved["design"]}
        waiting = [
            Addition(**one | {"multipoles": Multipoles(**one["multipoles"])})
            for one in saved["waiting"]
        ]
        return cls(**saved | {"design": design, "waiting": waiting})

    def following(self, config: Config, choices: Choices, found: Variances) -> "Round":
        """The next round, given the errors that this one's design has."""
        now, goal = reached(found.total), config.precision.sigma if config.precision else FINEST
        waiting, expected = self.waiting, self.expected
        if now <= goal or choices.is_fixed or self.number >= _MOST_ROUNDS:
            return self._last(config, choices, found, is_capped=choices.is_fixed)
        if not waiting:
            allocation = Allocation(choices, self.design, found)
            waiting, expected = allocation.additions((_GROWTH - 1) * self.maps), now
            if not waiting or waiting[-1].expected > _STALLED * now:
                return self._last(config, choices, found, is_capped=False)
        design, maps, taken = dict(self.design), self.maps, 0
        for one in waiting:
            if maps + one.maps > choices.most_maps:
                break
            design[one.multipoles], maps, taken = one.draws, maps + one.maps, taken + 1
            is_enough = one.expected * now <= _AIM * goal * expected
            if is_enough and maps >= (1 + _LEAST_SHARE) * self.maps:
                break
        if not taken:
            return self._last(config, choices, found, is_capped=True)
        return Round(design, maps, self.number + 1, waiting[taken:], waiting[taken - 1].expected)

    def _last(
        self, config: Config, choices: Choices, found: Variances, *, is_capped: bool
    ) -> "Round":
        now, goal = _rounded_up(reached(found.total)), config.precision
        others = {name: count for name, count in choices.other_maps.items() if count}
        warning = None
        if goal and reached(found.total) > goal.sigma:
            needed = _rounded_up(self.maps * (now / goal.sigma) ** 2 + sum(others.values()))
            kept = ", ".join(config.limiting_keys) or "the noise of thinning, or of the observer"
            warning = f"precision: the matrices reach {now:g}σ, and not {goal.sigma:g}σ. " + (
                f"That takes about max_maps: {needed:.0f}."
                if is_capped
                else f"More skies do not help, because of {kept}. Ask for precision: {now:g}, or "
                "leave that to modemix."
            )
        outcome = {
            "asked": goal and goal.sigma,
            "noise": goal.noise if goal else 0,
            "reached": now,
            "rounds": self.number + 1,
            "maps": choices.all_maps(self.design),
            "other_maps": others,
            "columns": [
                [one.low, one.high, choices.maps(one, draws)]
                for one, draws in sorted(self.design.items())
            ],
            "warning": warning,
            "pairs": dict(zip(some_pairs(config.pairs), found.by_pair(), strict=True)),
        }
        return Round(self.design, self.maps, self.number + 1, outcome=outcome)


def _rounded_up(value: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(max(value, FINEST))) - 1)
    return float(f"{math.ceil(max(value, FINEST) / unit) * unit:.2g}")
