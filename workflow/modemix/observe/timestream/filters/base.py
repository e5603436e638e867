"""What every kind of filter declares: what it must see at once, its flags, files and cost."""

from abc import abstractmethod
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from modemix.errors import InputError
from modemix.observe.timestream.filters.stretch import FlagSet, PreparedFilter, Stretch
from modemix.observe.timestream.scans.scan import INTENSITY
from modemix.settings import (
    Section,
    added,
)
from modemix.spectra import Array


class Filter(Section):
    """One line of `observer.filters`."""

    @property
    def name(self) -> str:
        """What messages call it."""
        return str(vars(self).get("kind", "joint"))

    @property
    def needs_observations(self) -> bool:
        """Whether it acts on a whole observation at once, and not on each sweep by itself."""
        return True

    @property
    def needs_all_detectors(self) -> bool:
        return False

    @property
    def heeds(self) -> FlagSet:
        """The flags of the stretch that it is given."""
        return "map"

    @property
    def reads_flagged(self) -> bool:
        """Whether it needs the sky on samples that both sets of flags leave out."""
        return self.heeds == "none"

    #: Whether it takes flagged samples in too, and gives pseudo-detectors.
    demodulates: ClassVar[bool] = False
    #: Whether it only takes off something that it has found from all detectors.
    subtracts_shared: ClassVar[bool] = False

    @property
    @abstractmethod
    def slowness(self) -> float:
        """Its time per sample and map, roughly, in units of `Rates.kernel`."""

    @abstractmethod
    def step(self, stretch: Stretch) -> PreparedFilter:
        """Do all the work that is the same for every detector."""

    def held(self, rows: int, length: int) -> tuple[int, int]:
        """For a block of this size, about how many bytes it needs: at all, and for each map."""
        return 0, 0

    def checked(self, stretch: Stretch) -> Stretch:
        """Refuse a stretch that it cannot filter, and return the one that it leaves."""
        return stretch

    @property
    def uses_ground(self) -> bool:
        """Whether it needs the azimuth as an angle, and not only as an abscissa."""
        return False

    def lacks(self, stretch: Stretch) -> str | None:
        """A dataset that it needs and that is all zero here, as it is if a file has none."""
        return None

    def files(self) -> list[Path]:
        """Those whose content it depends on."""
        return []

    def indirect_files(self) -> list[Path]:
        """More of them, which its settings do not spell out."""
        return []


class StokesFilter(Filter):
    """A filter that can be kept to some of the demodulated timestreams."""

    stokes: Literal["iqu", "i", "qu"] = "iqu"
    """After demodulation, act on these pseudo-detectors alone."""
    flags: FlagSet = added("filter")
    """The samples that it does not use: the pointing's `filter_flags`, the map's flags, or none."""

    @property
    def heeds(self) -> FlagSet:
        return self.flags

    def chosen(self, stretch: Stretch) -> Array:
        """Whether it acts on each row."""
        stokes = stretch.block.detectors.stokes
        if self.stokes == "iqu":
            return np.ones(len(stretch.block.flags), dtype=bool)
        if stokes is None:
            raise InputError(
                f"observer.filters: {self.name} is for {self.stokes.upper()} alone, but the "
                "timestreams are not demodulated there. Put {kind: demodulate} before it, give "
                "demodulated pointing, or remove stokes."
            )
        return np.equal(stokes == INTENSITY, self.stokes == "i")

    def checked(self, stretch: Stretch) -> Stretch:
        self.chosen(stretch)
        return stretch


def require_below_nyquist(name: str, frequency: float, rate: float) -> None:
    """Refuse a high-pass whose edge ends at a `frequency` that the sample `rate` does not hold."""
    if frequency >= rate / 2:
        raise InputError(
            f"observer.filters: {name} reaches the Nyquist frequency, {rate / 2:.3g} Hz, and "
            "would leave nothing. Lower its frequency, which is in Hz."
        )
