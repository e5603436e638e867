"""Ways to draw unit-variance a_ℓm, such that the mean spectrum over the draws is a column.

A draw depends only on the seed, the column and its own index. Draws fall into `units` that are
statistically independent, and units into `strata` whose means add up to the column.
"""

import re
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from modemix.moved import formerly
from modemix.sky.multipoles import Multipoles
from modemix.spectra import Array

_STRATA = 8
# Each turn makes its pointing anew, and each one more gives the errors a degree of freedom.
_TURNS_PER_ROUND, _DRAWS_PER_TURN = 4, 8
# Classes must lie this many coupling lengths apart, 360° over the patch's longitude span.
_SEPARATION = 2.7
# Below this multipole, or twice the classes, a comb has too few teeth to be like the whole column.
_COMBS_FROM = 32
# Once combs have covered every class, so many are drawn again, to show the noise that is left.
_REPEATS = 4
# Covering every class lowers the variance by about this, beyond what as many draws would.
_GAIN_OF_A_ROUND = 4
# The share of a comb's variance that comes from its class. Whether that is all or none, the stated
# error of half a round is right to 20%.
_BETWEEN_CLASSES = 0.6


class Sampling(Protocol):
    @property
    def name(self) -> str: ...

    def draw(self, multipoles: Multipoles, key: list[int], indices: range) -> Array:
        """Complex64 a_ℓm of shape (coefficients, len(indices))."""

    def cell(self, index: int) -> tuple[int, int]:
        """The unit and stratum of a draw."""


@formerly(multipoles="modes")
def complex_normal(multipoles: Multipoles, key: list[int]) -> Array:
    """Gaussian a_ℓm of a real field with C_ℓ = 1."""
    rng = np.random.default_rng(key)
    alm = rng.standard_normal(2 * len(multipoles.m), dtype=np.float32).view(np.complex64)
    alm.imag[: multipoles.starts[1]] = 0
    alm[multipoles.starts[1] :] *= np.float32(0.5**0.5)
    return alm


@dataclass(frozen=True)
class Gaussian:
    """Independent Gaussian skies, as synfast makes them."""

    name = "gauss"

    @formerly(multipoles="modes")
    def draw(self, multipoles: Multipoles, key: list[int], indices: range) -> Array:
        return np.stack([complex_normal(multipoles, [*key, 0, index]) for index in indices], axis=1)

    def cell(self, index: int) -> tuple[int, int]:
        return index, 0


@dataclass(frozen=True)
class Exact:
    """One sky for each real coefficient, so that the mean is the sum itself."""

    name = "exact"

    @formerly(multipoles="modes")
    def draw(self, multipoles: Multipoles, key: list[int], indices: range) -> Array:
        zonal, size = int(multipoles.starts[1]), multipoles.real_coefficients
        alm = np.zeros((len(multipoles.m), len(indices)), dtype=np.complex64)
        for column, index in enumerate(indices):
            if index < zonal:
                alm[index, column] = size**0.5
            else:
                pair, imaginary = divmod(index - zonal, 2)
                alm[zonal + pair, column] = (size / 2) ** 0.5 * 1j**imaginary
        return alm

    def cell(self, index: int) -> tuple[int, int]:
        return 0, 0


@dataclass(frozen=True)
class Stratified:
    """Rounds in which every a_ℓm appears in one class, with unit modulus and a random phase.

    The class is (m + slope · ℓ) mod `classes`, so a_ℓm that share a sky are too far apart to
    interfere. With `twins`, each sky is followed by a copy with every m > 0 term times i, which
    cancels the interference of m with −m.
    """

    classes: int
    slope: int = 0
    twins: bool = True

    @property
    def name(self) -> str:
        return f"k{self.classes}s{self.slope}{'t' if self.twins else ''}"

    @property
    def round_size(self) -> int:
        return self.classes * (1 + self.twins)

    @formerly(multipoles="modes")
    def draw(self, multipoles: Multipoles, key: list[int], indices: range) -> Array:
        member = (multipoles.m + self.slope * multipoles.ell) % self.classes
        alm = np.zeros((len(multipoles.m), len(indices)), dtype=np.complex64)
        for column, index in enumerate(indices):
            sky, twin = divmod(index, 1 + self.twins)
            rows = np.flatnonzero(member == sky % self.classes)
            phase = np.random.default_rng([*key, self.classes, sky]).random(len(rows))
            alm[rows, column] = self.classes**0.5 * np.where(
                multipoles.m[rows] == 0,
                2 * (phase < 0.5) - 1,
                np.exp(2j * np.pi * phase) * 1j**twin,
            )
        return alm

    def cell(self, index: int) -> tuple[int, int]:
        round_, within = divmod(index, self.round_size)
        return round_, within // (1 + self.twins) % _STRATA


@dataclass(frozen=True)
class Nested:
    """Draws that are a fair sample after any number of pairs, so that more can always be added.

    A low multipole takes the vectors of a random orthogonal basis, and is exact once it has all.
    A higher one takes combs: the classes of `Stratified` in a random order, each with its twin.
    Wide columns, and all if there are no `classes`, are Gaussian.
    """

    classes: int

    @property
    def name(self) -> str:
        return f"a{self.classes}"

    def _is_structured(self, multipoles: Multipoles) -> bool:
        return bool(self.classes) and multipoles.high == multipoles.low + 1

    def has_combs(self, multipoles: Multipoles) -> bool:
        is_high = multipoles.low >= max(_COMBS_FROM, 2 * self.classes)
        return self._is_structured(multipoles) and is_high

    def has_basis(self, multipoles: Multipoles) -> bool:
        return self._is_structured(multipoles) and not self.has_combs(multipoles)

    def count_for(self, multipoles: Multipoles, budget: int) -> int:
        """The draws that an even `budget` stands for: a number whose error can be measured."""
        if self.has_basis(multipoles):
            return min(budget, multipoles.real_coefficients)
        if not self.has_combs(multipoles) or budget <= self.classes:
            return budget
        return max(budget - budget % (2 * self.classes), 2 * (self.classes + _REPEATS))

    def unseen_share(self, multipoles: Multipoles, count: int) -> float:
        """The variance of the mean of so many draws, over that of as many independent ones."""
        if self.has_basis(multipoles):
            return 1 - count / multipoles.real_coefficients
        if not self.has_combs(multipoles):
            return 1
        rounds = count / (2 * self.classes)
        return 1 - _BETWEEN_CLASSES * rounds if rounds <= 1 else 1 / _GAIN_OF_A_ROUND

    def draw(self, multipoles: Multipoles, key: list[int], indices: range) -> Array:
        size, rng = multipoles.real_coefficients, np.random.default_rng([*key, 1])
        if self.has_basis(multipoles):
            basis, upper = np.linalg.qr(rng.normal(size=(size, size)))
            vectors = (basis * np.sign(np.diag(upper)))[:, indices].astype(np.float32)
            return Exact().draw(multipoles, key, range(size)) @ vectors
        if not self.has_combs(multipoles):
            return Gaussian().draw(multipoles, key, indices)
        order, whole, combs = rng.permutation(self.classes), Stratified(self.classes), []
        for index in indices:
            place = index // 2 % self.classes
            own = index + 2 * int(order[place] - place)
            combs.append(whole.draw(multipoles, key, range(own, own + 1))[:, 0])
            # Many filters take m = 0 alone. A few combs would seldom meet it, so it is in all.
            combs[-1][0] = np.random.default_rng([*key, 2, index]).choice([-1, 1])
        return np.stack(combs, axis=1)

    def cell(self, index: int) -> tuple[int, int]:
        return index, 0


@dataclass(frozen=True)
class InTurns:
    """The draws of a `base` sampling, cut into turns that each see a fresh sample of the flight.

    A turn is then the smallest part of a column whose error is independent of the others'. It is
    `size` consecutive draws, or for stratified skies one of `size` parts of a round.
    """

    base: Sampling
    size: int

    @property
    def name(self) -> str:
        return f"{self.base.name}n{self.size}"

    def draw(self, multipoles: Multipoles, key: list[int], indices: range) -> Array:
        return self.base.draw(multipoles, key, indices)

    def turn(self, index: int) -> int:
        if not isinstance(base := self.base, Stratified):
            return index // self.size
        return index // (1 + base.twins) * self.size // base.classes

    def cell(self, index: int) -> tuple[int, int]:
        if isinstance(self.base, Nested):
            return self.base.cell(index)
        if isinstance(self.base, Stratified):
            return divmod(self.turn(index), self.size)
        return (0 if is_exact(self.name) else self.turn(index)), 0


def in_turns(sampling: Sampling, count: int, *, test: bool = False) -> tuple[Sampling, int]:
    """A sampling of `count` draws cut into turns, and the count of its whole turns."""
    if isinstance(sampling, Stratified):
        return InTurns(sampling, min(_TURNS_PER_ROUND, sampling.classes)), count
    if is_exact(sampling.name):
        return InTurns(sampling, _DRAWS_PER_TURN), count
    # Eight turns or more, so that their scatter gives the error. A test sky is a third of a draw.
    most = 8 * _DRAWS_PER_TURN if test else _DRAWS_PER_TURN
    size = min(most, 2 ** max(0, (count // 8).bit_length() - 1))
    return InTurns(sampling, size), count + -count % size if test else count - count % size


def is_exact(name: str) -> bool:
    """Whether the sampling of this name sums every a_ℓm."""
    return name.startswith(Exact.name)


def nested_in(name: str) -> Nested | None:
    """The sampling of this name, if it is `Nested`, without any turns."""
    match = re.fullmatch(r"a(\d+)(n\d+)?", name)
    return Nested(int(match[1])) if match else None


def most_draws(name: str, multipoles: Multipoles) -> int | None:
    """After how many draws a sampling has summed every a_ℓm, if it ever has."""
    nested = nested_in(name)
    ends = is_exact(name) or (nested and nested.has_basis(multipoles))
    return multipoles.real_coefficients if ends else None


def sampling_named(name: str) -> Sampling:
    """The sampling that has this `name`."""
    if match := re.fullmatch(r"(\w+)n(\d+)", name):
        return InTurns(sampling_named(match[1]), int(match[2]))
    if match := re.fullmatch(r"k(\d+)s(\d+)(t?)", name):
        return Stratified(int(match[1]), int(match[2]), bool(match[3]))
    samplings: dict[str, Sampling] = {"gauss": Gaussian(), "exact": Exact()}
    return nested_in(name) or samplings[name]


def classes_for(longitude_span: float) -> int:
    """The classes that a patch of this width in degrees needs, rounded up to a multiple of 8."""
    return _STRATA * int(np.ceil(_SEPARATION * 360 / longitude_span / _STRATA))


@formerly(multipoles="modes")
def stratify(multipoles: Multipoles, budget: int, classes: int) -> tuple[Sampling, int]:
    """The best way to spend at most `budget` skies on a column, and how many it takes.

    Only whole rounds are used, and at least two, whose difference gives the error.
    """
    if multipoles.real_coefficients <= budget:
        return Exact(), multipoles.real_coefficients
    if multipoles.high - multipoles.low == 1 and budget >= 4 * classes:
        sampling = Stratified(classes)
    else:
        count = max(1, min(3 * classes, budget // 2))
        sampling = Stratified(
            count, lattice_slope(count, multipoles.high - multipoles.low), twins=False
        )
    return sampling, budget - budget % sampling.round_size


def lattice_slope(classes: int, width: int) -> int:
    """The slope that puts the a_ℓm of one class furthest apart in the (ℓ, m) plane."""
    step = np.arange(1, width)[:, None]
    offset = step * np.arange(classes) % classes
    distance = np.hypot(step, np.minimum(offset, classes - offset))
    return int(np.argmin((distance**-4.0).sum(axis=0)))
