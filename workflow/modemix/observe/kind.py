"""What a kind of observer declares: its settings, input files, fingerprint, cost and abilities.

A new kind is a subclass of `ObserverKind` and one line in `modemix.observe.OBSERVERS`. It needs
only its settings and `observer`; the other defaults suit a pipeline of the user's.
"""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, ClassVar, Self

from modemix.grids import Grid, takes_nside
from modemix.observe.coverage import Coverage
from modemix.observe.empty import LessEmpty
from modemix.observe.interface import (
    DrawnOnce,
    Observed,
    Observer,
    Part,
    PartsObserver,
    ReadingRegion,
    Skies,
    Split,
    with_data,
)
from modemix.observe.ranks import Ranks
from modemix.settings import Section
from modemix.spectra import Array


@takes_nside
@dataclass(frozen=True)
class Setup:
    """What one receiver's observer is made for."""

    receiver: str
    grid: Grid
    scratch: Path  #: a folder for temporary files
    frame: str = "C"  #: of the maps: C (equatorial), G (Galactic) or E (ecliptic)
    split: Split | None = None  #: None for all the data
    #: The kind's own `coverage`, once it is known.
    coverage: Coverage | None = field(default=None, compare=False)
    #: Gives a split's map of an empty sky, for a kind that `subtracts_empty`.
    empty: Callable[[Split | None], Observed] | None = field(default=None, compare=False)
    threads: int = 1
    ranks: Ranks = field(default_factory=Ranks)

    def path(self, template: str) -> Path:
        """A file name with {receiver} and {split} filled in."""
        values = {"{receiver}": self.receiver, "{split}": str(self.split)}
        return Path(
            re.sub(r"\{receiver\}|\{split\}", lambda found: values[found[0]], template)
        ).expanduser()


@dataclass(frozen=True)
class Workload:
    """How large the largest receiver is."""

    footprint: int  #: pixels that it sees
    samples: int = 0  #: detector samples, if its cost grows with them
    stepwise: bool = False  #: whether `takes_small_batches` is expected to hold
    #: The least and the greatest of the footprint's, in radians.
    colatitudes: tuple[float, float] = field(default=(0, math.pi), kw_only=True)


def colatitudes_of(grid: Grid, pixels: Array) -> tuple[float, float]:
    """Of the first and the last of some sorted pixels."""
    first, last = grid.angles(pixels[[0, -1]])[:, 0].tolist() if len(pixels) else (0, math.pi)
    return first - 1e-9, last + 1e-9


@dataclass(frozen=True)
class Thinning:
    """Each sample is 1/`thin` of a band's data."""

    thin: int = 1
    warning: str | None = None
    #: If `thin` was chosen: the largest at which the noise of leakage from T is still modest.
    for_leakage: float = math.inf
    #: Whether it took so long to find that it should stand for any other band of a like scan.
    is_dear: bool = False
    #: Whether the `warning` is of a filter that makes re-observation notably slower.
    is_costly: bool = False
    #: Whether it was chosen for samples in which a pair of detectors shares its flags.
    shares_flags: bool = False


class ObserverKind(Section):
    """The settings of one kind of observer, and all that the rest of modemix asks about it."""

    kind: str

    #: Whether it is modemix's own, so that its cost is known and it needs no first check.
    built_in: ClassVar[bool] = False
    #: Whether it returns the sky as it is.
    is_identity: ClassVar[bool] = False
    #: Whether it cannot be called, and reads maps made from the skies of `modemix export`.
    reads_exports: ClassVar[bool] = False
    #: Whether it has a `coverage`, and so `coadd_weights` for each pixel.
    has_coverage: ClassVar[bool] = False
    #: Whether MPI ranks can share one of its jobs.
    uses_ranks: ClassVar[bool] = False
    #: If it cannot work on CAR maps: why not, and what to use.
    needs_healpix: ClassVar[str] = ""
    #: The settings that only name `files`. Their content is in the fingerprint, and not their name.
    file_keys: ClassVar[set[str]] = set()

    @abstractmethod
    def observer(self, setup: Setup) -> Observer:
        """One receiver's observer. Bad settings raise `InputError` here, before any job."""

    @property
    def subtracts_empty(self) -> bool:
        """Whether its map of an empty sky is taken off all its maps."""
        return False

    def region_of(self, setup: Setup) -> Array | None:
        """If it takes whole maps: the sorted pixels outside which it needs no sky, if known."""
        return None

    def linear_observer(self, setup: Setup, *, whole_sky: bool = False) -> Observer:
        """The `observer`, less any map of an empty sky. It gets its region, or the `whole_sky`."""
        observer, region = self.observer(setup), None if whole_sky else self.region_of(setup)
        observer = observer if region is None else ReadingRegion(observer, region)
        if not self.subtracts_empty:
            return observer
        assert setup.empty
        return LessEmpty(observer, partial(setup.empty, setup.split))

    @property
    def is_checked(self) -> bool:
        """Whether the first check tries it, and times it."""
        return not (self.built_in or self.reads_exports)

    @property
    def built_in_flight(self) -> Any:
        """The `Flight` that it simulates, or None."""
        return None

    # Its fingerprint

    def files(self, setup: Setup) -> Sequence[str | Path]:
        """The files whose content its maps depend on: by default, the observer's `files`."""
        return getattr(self.observer(setup), "files", [])

    def indirect_files(self, setup: Setup) -> Sequence[Path]:
        """More such files, which its settings do not spell out, such as imported modules."""
        return []

    def dependencies(self) -> tuple[dict[str, Any], str]:
        """The settings that its maps depend on, and the name of the function it calls, if any."""
        return self.settings_without(self.file_keys), ""

    def coverage_dependencies(self) -> Any:
        """Those settings that its `coverage` depends on."""
        return None

    # Where it looks

    def seen(self, setup: Setup, pixels: Array, enough: Callable[[Array], bool]) -> Array | None:
        """Which of the `pixels` it sees, if seconds suffice to tell. It may stop at `enough`."""
        return None

    def coverage(self, setup: Setup) -> Coverage:
        """How well it sees each pixel. Only for a kind that `has_coverage`."""
        raise TypeError(f"the {self.kind} observer has no coverage")

    def coadd_weights(self, normals: Sequence[Array]) -> list[Array]:
        """Each receiver's weight (pixels, 3, 3) in its band's map, from each one's N."""
        raise TypeError(f"the {self.kind} observer has no coverage")

    def inverse(self, normal: Array) -> Array:
        """N⁻¹ (pixels, 3, 3), and zero for a dropped pixel. Only for a kind that `has_coverage`."""
        raise TypeError(f"the {self.kind} observer has no coverage")

    # Its splits and samples

    def splits_offered(self, setup: Setup) -> list[Split]:
        """The splits that it can make a map of, in the order of the data's."""
        return []

    def splits_for_matrix(self, offered: list[Split], data_splits: int) -> list[Split]:
        """Those whose cross-spectra make J, given how many splits the data really have."""
        return offered

    def with_thinning(self, offered: list[Split]) -> Self:
        """The same with thinning turned on, if it has that and its `offered` splits allow it."""
        return self

    def thinning(self, receivers: Mapping[Setup, float], pixels: Array, weights: Array) -> Thinning:
        """For a band's receivers, with their weights, and a mask's `weights` on its `pixels`."""
        return Thinning()

    def parts_observer(self, receivers: Mapping[Setup, float]) -> PartsObserver:
        """Of one receiver, or for a kind that `has_coverage`, of the weighted sum of several."""
        (setup,) = receivers
        return EachSplit(self, setup)

    def setups(self, setup: Setup) -> list[Setup]:
        """One for each observer that a receiver needs."""
        return [setup]

    # Its cost

    def keeps_t_apart(self, setup: Setup, *, shares_flags: bool) -> bool:
        """Whether it is known that T never reaches Q and U, nor they T. See `Part`."""
        return False

    def workload(self, setups: Sequence[Setup]) -> Workload:
        """The size of the largest of these receivers."""
        grid, region = setups[0].grid, self.region_of(setups[0])
        if region is not None:
            return Workload(len(region), colatitudes=colatitudes_of(grid, region))
        theta = grid.ring_geometry["theta"][grid.own_rings]
        return Workload(grid.map_size, colatitudes=(float(theta[0]), float(theta[-1])))

    def seconds_per_sample(self, setup: Setup, pixels: Array, part: Part | None) -> dict[str, Any]:
        """Its `merge`, `kernel`, `copying` and `lanes`, as `Rates` has them, timed on this machine.

        With a `part`, they are those of such parts of the data.
        """
        return {"merge": 0, "kernel": 0}

    def takes_small_batches(self, observer: Any) -> bool:
        """Whether several calls with a few maps cost no more than one call with all."""
        return False


class EachSplit:
    """A `PartsObserver` that has a kind make one `Observer` for each split, or for all the data."""

    def __init__(self, kind: ObserverKind, setup: Setup) -> None:
        self._kind, self._setup = kind, setup
        self._observer = lru_cache(1)(
            lambda split: kind.linear_observer(replace(setup, split=split))
        )

    def observe(
        self, parts: Sequence[Part], skies: Skies, pixels: Array | None
    ) -> Iterator[Observed]:
        if pixels is None:
            known = self._setup.coverage
            pixels = known.pixels if known else self._setup.grid.all_pixels
        skies = DrawnOnce(skies) if len(parts) > 1 else skies
        for part in parts:
            yield Observed(*with_data(pixels, self._observer(part.split).observe(skies, pixels)))

    def takes_small_batches(self) -> bool:
        return self._kind.takes_small_batches(self._observer(None))
