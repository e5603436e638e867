"""The timestream observer's settings. Its compiled code is loaded by the jobs that use it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from modemix.observe.coadd import weights_by_coverage
from modemix.observe.coverage import Coverage
from modemix.observe.kind import ObserverKind, Setup, Workload
from modemix.observe.timestream.flight import Flight, FlightScan
from modemix.observe.timestream.scan import Scan
from modemix.settings import Box, Count, FilePattern, KeyProblem, Number, Positive, Whole
from modemix.spectra import Array

if TYPE_CHECKING:
    from modemix.observe.timestream.observer import Timestream


class FlightSettings(Box):
    margin: Annotated[Number, Field(ge=0, le=45)] = Flight.margin
    latitude: Annotated[Number, Field(ge=-90, le=90)] = Flight.latitude
    days: Annotated[Positive, Field(le=1000)] = Flight.days
    sweeps: Count | None = Flight.sweeps
    detectors: Annotated[Count, Field(le=10**6)] = Flight.detectors
    field_of_view: Annotated[Number, Field(ge=0, le=90)] = Flight.field_of_view
    sample_rate: Annotated[Positive, Field(le=10_000)] = Flight.sample_rate
    flagged: Annotated[Number, Field(ge=0, lt=1)] = Flight.flagged


class TimestreamKind(ObserverKind):
    kind: Literal["timestream"] = "timestream"
    order: Annotated[Whole, Field(ge=0, le=50)] | None = 5
    abscissa: Literal["azimuth", "time"] = "azimuth"
    rcond: Annotated[Number, Field(gt=0, lt=0.5)] = 1e-3
    flight: FlightSettings = FlightSettings()
    pointing: FilePattern | None = None

    built_in: ClassVar[bool] = True
    has_coverage: ClassVar[bool] = True
    uses_ranks: ClassVar[bool] = True
    file_keys: ClassVar[set[str]] = {"pointing"}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.pointing and self.flight != FlightSettings():
            raise KeyProblem("flight", "pointing files are given too. Keep one of them.")
        return self

    @property
    def built_in_flight(self) -> Flight | None:
        return None if self.pointing else Flight(**self.flight.model_dump())

    def scan(self, setup: Setup) -> Scan:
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

    def workload(self, setups: Sequence[Setup]) -> Workload:
        from modemix.observe.timestream.probes import workload

        scan = max(map(self.scan, setups), key=lambda scan: scan.samples)
        return workload(scan, setups[0].nside, self.order or 0, setups[0].threads)

    def seconds_per_sample(self, setup: Setup, pixels: Array) -> tuple[float, float]:
        from modemix.observe.timestream.probes import excerpt, time_kernel

        if self.order is None:
            return 0, 0
        return time_kernel(self.observer(setup, excerpt(self.scan(setup), setup.nside)), pixels)

    def takes_small_batches(self, observer: Any) -> bool:
        return bool(observer.hold_pointing())
