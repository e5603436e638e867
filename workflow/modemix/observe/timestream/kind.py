"""The timestream observer's settings. Its compiled code is loaded by the jobs that use it."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, WrapValidator, model_validator

from modemix.errors import InputError
from modemix.observe.coadd import weights_by_coverage
from modemix.observe.coverage import Coverage, invert
from modemix.observe.interface import Part, PartsObserver, Split
from modemix.observe.kind import ObserverKind, Setup, Thinning, Workload
from modemix.observe.timestream.flight import Flight, FlightScan
from modemix.observe.timestream.scan import DivisibleScan, Scan
from modemix.observe.timestream.thinning import HALVES, select
from modemix.settings import (
    Box,
    Count,
    FilePattern,
    KeyProblem,
    Number,
    Positive,
    Whole,
    added,
    lower,
)
from modemix.spectra import Array

if TYPE_CHECKING:
    from modemix.observe.timestream.observer import Timestream


def _one_of(choices: str) -> Callable[[Any, Any], Any]:
    def validate(value: Any, handler: Any) -> Any:
        try:
            return handler(lower(value))
        except ValidationError:
            raise ValueError(f"it is {value!r}. Give {choices}.") from None

    return validate


class FlightSettings(Box):
    margin: Annotated[Number, Field(ge=0, le=45)] = Flight.margin
    latitude: Annotated[Number, Field(ge=-90, le=90)] = Flight.latitude
    days: Annotated[Positive, Field(le=1000)] = Flight.days
    sweeps: Count | None = Flight.sweeps
    detectors: Annotated[Count, Field(le=10**6)] = Flight.detectors
    field_of_view: Annotated[Number, Field(ge=0, le=90)] = Flight.field_of_view
    sample_rate: Annotated[Positive, Field(le=10_000)] = Flight.sample_rate
    flagged: Annotated[Number, Field(ge=0, lt=1)] = Flight.flagged
    flag_pairs: bool = added(Flight.flag_pairs)


class TimestreamKind(ObserverKind):
    kind: Literal["timestream"] = "timestream"
    order: Annotated[Whole, Field(ge=0, le=50)] | None = 5
    abscissa: Literal["azimuth", "time"] = "azimuth"
    rcond: Annotated[Number, Field(gt=0, lt=0.5)] = 1e-3
    flight: FlightSettings = FlightSettings()
    pointing: FilePattern | None = None
    thin: Annotated[
        Count | Literal["auto"], WrapValidator(_one_of("a whole number from 1, or auto"))
    ] = added(1)
    splits: Annotated[
        bool | Literal["auto", "halves"], WrapValidator(_one_of("auto, true, false or halves"))
    ] = added("auto")

    built_in: ClassVar[bool] = True
    has_coverage: ClassVar[bool] = True
    uses_ranks: ClassVar[bool] = True
    # What `thin` and `splits` come to is in the fingerprint, and not how they were written.
    file_keys: ClassVar[set[str]] = {"pointing", "thin", "splits"}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.pointing and self.flight != FlightSettings():
            raise KeyProblem("flight", "pointing files are given too. Keep one of them.")
        return self

    @property
    def built_in_flight(self) -> Flight | None:
        return None if self.pointing else Flight(**self.flight.model_dump())

    def scan(self, setup: Setup) -> DivisibleScan:
        """One receiver's pointing."""
        if self.pointing:
            from modemix.observe.timestream.pointing_file import PointingFile

            return PointingFile(setup.path(self.pointing))
        return FlightScan(Flight(**self.flight.model_dump()), setup.receiver)

    def observer(self, setup: Setup, scan: Scan | None = None) -> "Timestream":
        """`scan` stands in for the receiver's whole pointing."""
        from modemix.observe.timestream.observer import Timestream

        return Timestream(
            self.scan(setup) if scan is None else scan,
            setup.nside,
            order=self.order,
            abscissa=self.abscissa,
            rcond=self.rcond,
            coverage=setup.coverage,
            threads=setup.threads,
            ranks=setup.ranks,
        )

    def files(self, setup: Setup) -> list[Path]:
        return [setup.path(self.pointing)] if self.pointing else []

    def coverage_facts(self) -> FlightSettings:
        return self.flight

    def seen(self, setup: Setup, pixels: Array, enough: Callable[[Array], bool]) -> Array:
        from modemix.observe.timestream.probes import seen_pixels

        return seen_pixels(self.scan(setup), setup.nside, pixels, self.rcond, enough)

    def coverage(self, setup: Setup) -> Coverage:
        return self.observer(setup).coverage

    def coadd_weights(self, normals: Sequence[Array]) -> list[Array]:
        return weights_by_coverage(normals, self.rcond)

    def inverse(self, normal: Array) -> Array:
        return invert(normal, self.rcond)

    def splits_offered(self, setup: Setup) -> list[Split]:
        labels = None if self.splits is False else self.scan(setup).labels
        names = [] if labels is None else np.unique(labels).tolist()
        if len(names) < 2 and self.splits in (True, "halves"):
            raise InputError(
                f"observer.splits: the scan of {setup.receiver} has no two splits. Label the "
                "sweeps of its pointing file, or remove this key."
            )
        return names if len(names) > 1 else []

    def splits_for_matrix(self, offered: list[Split], data_splits: int) -> list[Split]:
        if self.splits == "halves":
            return list(HALVES)
        # The flight always has splits, so only data that were made from them call for them.
        return (
            offered if self.splits is True or self.pointing or data_splits == len(offered) else []
        )

    def _scans(self, receivers: Mapping[Setup, float]) -> dict[str, tuple[DivisibleScan, float]]:
        return {setup.receiver: (self.scan(setup), weight) for setup, weight in receivers.items()}

    def thinning(self, receivers: Mapping[Setup, float], pixels: Array, weights: Array) -> Thinning:
        if self.thin == 1:
            return Thinning()
        from modemix.observe.timestream.sample_size import SampleSize

        nside = next(iter(receivers)).nside
        return SampleSize(self._scans(receivers), nside, self.rcond, pixels, weights).choose(
            self.thin
        )

    def part_observer(self, setup: Setup, part: Part) -> "Timestream":
        """One receiver's observer, on one part of its scan."""
        return self.observer(setup, select(self.scan(setup), part, setup.receiver))

    def parts_observer(self, receivers: Mapping[Setup, float]) -> PartsObserver:
        from modemix.observe.timestream.parts import TimestreamParts

        return TimestreamParts(self._scans(receivers), next(iter(receivers)), self.observer)

    def workload(self, setups: Sequence[Setup]) -> Workload:
        from modemix.observe.timestream.probes import workload

        scan = max(map(self.scan, setups), key=lambda scan: scan.samples)
        return workload(scan, setups[0].nside, self.order or 0, setups[0].threads)

    def seconds_per_sample(self, setup: Setup, pixels: Array, part: Part | None) -> dict[str, Any]:
        from modemix.observe.timestream.probes import excerpt, time_kernel

        if self.order is None:
            return super().seconds_per_sample(setup, pixels, part)
        scan = self.scan(setup)
        some = excerpt(select(scan, part, setup.receiver) if part else scan, setup.nside)
        return time_kernel(self.observer(setup, some), pixels, counting=part is not None)

    def takes_small_batches(self, observer: Any) -> bool:
        return bool(observer.hold_pointing())
