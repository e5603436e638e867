"""The columns of a matrix as things to simulate: which input each is, and which draws it takes."""

from dataclasses import dataclass

from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import Gaussian, InTurns, Nested, in_turns, is_exact, most_draws, stratify
from modemix.spectra import MIXED, MODES

#: A family is "ell" for unit δ inputs, or one of the others and a hash of its spectra.
ELL, BIN, ALIASED, TEST = "ell", "bin", "aliased", "test"
#: The same draws within the inputs, as true means and with an isotropic window. Their spectra
#: differ by what that window misses.
WITHIN, ISOTROPIC = f"{ALIASED}-within", f"{ALIASED}-isotropic"
# Each turn makes its pointing anew. Test skies and aliased ones scatter far more than samples do.
_DRAWS_PER_TURN, _WIDE_DRAWS_PER_TURN = 16, 32


def span(multipoles: Multipoles) -> str:
    """A range of multipoles as it is written in names: 7, or 8-33."""
    low, high = multipoles.low, multipoles.high
    return str(low) if high == low + 1 else f"{low}-{high}"


def modes_of(family: str) -> str:
    """How each draw is observed: as pure T, E and B, or for a test sky as all three at once."""
    return MIXED if family.startswith(TEST) else MODES


@dataclass(frozen=True, order=True)
class Input:
    """One multipole, one bin of the fiducial, or one test spectrum, and how its skies are drawn."""

    family: str
    sampling: str
    multipoles: Multipoles

    @property
    def label(self) -> str:
        return f"{self.family}_{self.sampling}_{span(self.multipoles)}"

    @property
    def is_test(self) -> bool:
        return self.family.startswith(TEST)

    @property
    def is_exact(self) -> bool:
        return is_exact(self.sampling)

    @property
    def most(self) -> int | None:
        """The draws after which it is exact, if it ever is."""
        return most_draws(self.sampling, self.multipoles)


@dataclass(frozen=True, order=True)
class Column(Input):
    """An input, and the `count` of draws that measure it."""

    count: int


@dataclass(frozen=True)
class ColumnDraws(Input):
    """Consecutive draws of one column."""

    indices: range


def column(
    family: str, multipoles: Multipoles, budget: int, classes: int | None, *, thinned: bool = False
) -> Column:
    """A column of about `budget` skies: stratified in `classes`, or else Gaussian."""
    sampling, count = stratify(multipoles, budget, classes) if classes else (Gaussian(), budget)
    if thinned:
        sampling, count = in_turns(sampling, count, test=family.startswith(TEST))
    return Column(family, sampling.name, multipoles, count)


def nested_column(
    family: str, multipoles: Multipoles, budget: int, classes: int | None, *, thinned: bool = False
) -> Column:
    """As `column`, with draws that a larger budget adds to."""
    sampling = Nested(classes or 0)
    count = sampling.count_for(multipoles, budget)
    if sampling.has_combs(multipoles) and count >= multipoles.real_coefficients:
        return column(family, multipoles, count, classes, thinned=thinned)
    turn = _DRAWS_PER_TURN if multipoles.high == multipoles.low + 1 else _WIDE_DRAWS_PER_TURN
    name = InTurns(sampling, turn).name if thinned else sampling.name
    return Column(family, name, multipoles, count)
