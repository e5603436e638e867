"""The timestream observer's settings. Its compiled code is loaded by the jobs that use it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, WrapValidator, model_serializer, model_validator

from modemix.errors import InputError
from modemix.observe.coadd import weights_by_coverage
from modemix.observe.coverage import Coverage, invert
from modemix.observe.interface import Part, PartsObserver, Split
from modemix.observe.kind import ObserverKind, Setup, Thinning, Workload, colatitudes_of
from modemix.observe.timestream.filters.chain import Chain
from modemix.observe.timestream.filters.settings import AnyFilter, Order
from modemix.observe.timestream.scans.angles import require_radians
from modemix.observe.timestream.scans.flight import SPLITS, Flight, FlightScan
from modemix.observe.timestream.scans.ground import GroundScan
from modemix.observe.timestream.scans.scan import DivisibleScan, Scan, WholeScan, is_demodulated
from modemix.observe.timestream.scans.survey import GroundSurvey
from modemix.observe.timestream.scans.thinning import HALVES, Joined, part_of, select
from modemix.settings import (
    Box,
    Count,
    File,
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

#: The hits of a longer scan are those of a sample of this size, in at least so many pieces.
HIT_SAMPLES, _HIT_UNITS = 30_000_000, 100
#: Of the mask's weight, on pixels that a schedule cannot reach.
_MOST_BEYOND = 0.02
#: The keys of a survey that each of its files replaces.
_REPLACED = {
    "schedule": ("ra", "dec", "margin", "latitude", "elevation", "observations", "hours"),
    "focal_plane": ("detectors", "field_of_view"),
}


def _one_of(choices: str) -> Callable[[Any, Any], Any]:
    def validate(value: Any, handler: Any) -> Any:
        try:
            return handler(lower(value))
        except ValidationError:
            raise ValueError(f"it is {value!r}. Give {choices}.") from None

    return validate


class FlightSettings(Box):
    """A simulated, SPIDER-like balloon flight. Its 14 splits are interleaved segments of 3
    minutes.
    """

    margin: Annotated[Number, Field(ge=0, le=45)] = Flight.margin
    """How far the boresight goes beyond the patch."""
    latitude: Annotated[Number, Field(ge=-90, le=90)] = Flight.latitude
    """Of the balloon."""
    days: Annotated[Positive, Field(le=1000)] = Flight.days
    """The flight's length."""
    sweeps: Count | None = Flight.sweeps
    """How many of the scan's 26 s sweeps are simulated, spread over the flight, or null for all."""
    detectors: Annotated[Count, Field(le=10**6)] = Flight.detectors
    """For each receiver, in orthogonal pairs."""
    field_of_view: Annotated[Number, Field(ge=0, le=90)] = Flight.field_of_view
    """The focal plane's diameter."""
    sample_rate: Annotated[Positive, Field(le=10_000)] = Flight.sample_rate
    """In Hz."""
    flagged: Annotated[Number, Field(ge=0, lt=1)] = Flight.flagged
    """The share of each detector's samples that is lost to glitches. Turnarounds are flagged
    too.
    """
    flag_pairs: bool = added(Flight.flag_pairs)
    """Whether a glitch flags both detectors of a pair. If not, they are filtered differently, and T
    leaks into Q and U.
    """


class SurveySettings(Box):
    """A simulated telescope with a spinning half-wave plate. In each observation it sweeps in
    azimuth at one elevation. Without a `schedule`, the patch drifts through, rising on one day and
    setting on the next, and each such pair goes to one of 14 splits in turn. That is no
    experiment's schedule.
    """

    margin: Annotated[Number, Field(ge=0, le=45)] = GroundSurvey.margin
    """How far the boresight goes beyond the patch."""
    latitude: Annotated[Number, Field(ge=-80, le=80)] = GroundSurvey.latitude
    """Of the site."""
    elevation: tuple[Number, Number] = GroundSurvey.elevation
    """The range over which the observations are spread. The whole patch must rise through it."""
    observations: Annotated[Whole, Field(le=10**5)] = GroundSurvey.observations
    """Their number."""
    detectors: Annotated[Count, Field(le=10**6)] = GroundSurvey.detectors
    """For each receiver, in orthogonal pairs."""
    field_of_view: Annotated[Number, Field(ge=0, le=90)] = GroundSurvey.field_of_view
    """The focal plane's diameter."""
    scan_speed: Annotated[Number, Field(ge=0.01, le=10)] = GroundSurvey.scan_speed
    """In degrees of azimuth per second, unless `speed_on_sky`."""
    sample_rate: Annotated[Number, Field(ge=0.01, le=1000)] = GroundSurvey.sample_rate
    """In Hz."""
    plate_frequency: Positive = GroundSurvey.plate_frequency
    """In turns per second. It must be under an eighth of the sample rate, unless `demodulated`."""
    flagged: Annotated[Number, Field(ge=0, lt=1)] = GroundSurvey.flagged
    """The share of each pair's samples that is lost to glitches. Turnarounds are flagged too."""
    demodulated: bool = GroundSurvey.demodulated
    """Scan the sky straight into pseudo-detectors, three for each pair, in the focal plane's
    frame.
    """
    hours: Annotated[Number, Field(ge=0.01, le=24)] | None = added(None)
    """The length of an observation, up to a whole sweep. By default, and at most, it lasts while
    the patch drifts through. Shorter ones are spread over that time.
    """
    schedule: File | None = added(None)
    """TOAST's schedule, as text or ECSV, in place of the patch, `latitude`, `elevation`,
    `observations` and `hours`. Its scans are dealt among 14 splits.
    """
    focal_plane: FilePattern | None = added(None)
    """A table of each detector's `xi`, `eta` and `gamma`, in place of `detectors` and
    `field_of_view`. It may hold `{receiver}`.
    """
    speed_on_sky: bool = added(GroundSurvey.speed_on_sky)
    """Whether the azimuth moves at `scan_speed` / cos(elevation), as it does by default in
    TOAST.
    """
    acceleration: Annotated[Number, Field(ge=0.001, le=100)] = added(GroundSurvey.acceleration)
    """In the turnarounds, in degrees of azimuth per second²."""

    def settings_without(self, exclude: Set[str] = frozenset()) -> dict[str, Any]:
        """The files' content is in the fingerprint, and not their names."""
        return super().settings_without({*exclude, *_REPLACED})

    @model_validator(mode="after")
    def _files_replace_keys(self) -> Self:
        for file, keys in _REPLACED.items():
            for key in keys if getattr(self, file) else ():
                if getattr(self, key) != getattr(GroundSurvey, key):
                    raise KeyProblem(key, f"{file} is given too, and takes its place. Remove it.")
        return self

    @model_validator(mode="after")
    def _can_be_observed(self) -> Self:
        if self.observations < 2 * SPLITS:
            raise KeyProblem(
                "observations",
                f"give at least {2 * SPLITS}: a rising and a setting one for each split.",
            )
        if not 0 < self.elevation[0] <= self.elevation[1] < 90:
            raise KeyProblem("elevation", "give the lowest and the highest, between 0 and 90.")
        for elevation in self.elevation:
            low, high = GroundSurvey(latitude=self.latitude).declinations(elevation)
            if self.dec[0] < low or self.dec[1] > high:
                raise KeyProblem(
                    "elevation",
                    f"from latitude {self.latitude:g}, only declinations from {low:g} to {high:g} "
                    f"rise and set through {elevation:g}. Change it, the latitude or dec.",
                )
        if 8 * self.plate_frequency >= self.sample_rate and not self.demodulated:
            raise KeyProblem(
                "plate_frequency",
                "polarization is modulated at four times it, which the samples do not resolve. "
                f"Keep it under {self.sample_rate / 8:g} Hz, or raise sample_rate.",
            )
        return self


class TimestreamKind(ObserverKind):
    """Scans the sky, filters the timestreams and bins them. Without `pointing` or `survey`, it uses
    the built-in flight.
    """

    kind: Literal["timestream"] = "timestream"
    order: Order | None = 5
    """Of the polynomial that is removed from each detector in each sweep, or null for none."""
    abscissa: Literal["azimuth", "time"] = "azimuth"
    """What that polynomial is a function of."""
    rcond: Annotated[Number, Field(gt=0, lt=0.5)] = 1e-3
    """A pixel is dropped if its 3 × 3 weight has a smaller ratio of least to greatest
    eigenvalue.
    """
    flight: FlightSettings = FlightSettings()
    """The built-in balloon flight."""
    pointing: FilePattern | None = None
    """Your pointing file. It may hold `{receiver}`."""
    thin: Annotated[
        Count | Literal["auto"], WrapValidator(_one_of("a whole number from 1, or auto"))
    ] = added(1)
    """Use two small samples, each 1/`thin` of the data. `auto` chooses their size."""
    splits: Annotated[
        bool | Literal["auto", "halves"], WrapValidator(_one_of("auto, true, false or halves"))
    ] = added("auto")
    """Without thinning, whether J is that of cross-spectra between splits. `halves` merges them
    into two. `auto` uses those of a pointing file, and a built-in scan's if the data have its
    14.
    """
    filters: list[AnyFilter] | None = added(None)
    """A chain of filters in your pipeline's order, in place of `order` and `abscissa`. An empty
    list means none.
    """
    survey: SurveySettings | None = added(None)
    """A ground survey, built in or from a schedule, in place of the flight."""
    share_flags: bool | None = added(None)
    """With `thin: auto`, whether a sample may give both detectors of a pair the same flags, which
    is far faster. Allow it if their flags differ only by chance. A `precision` that chooses `thin`
    does so for the built-in flight.
    """

    built_in: ClassVar[bool] = True
    has_coverage: ClassVar[bool] = True
    uses_ranks: ClassVar[bool] = True
    # What `thin` and `splits` come to is in the fingerprint, and not how they were written.
    file_keys: ClassVar[set[str]] = {"pointing", "thin", "splits", "share_flags"}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        flies = self.flight != FlightSettings()
        if self.pointing and (flies or self.survey):
            key = "flight" if flies else "survey"
            raise KeyProblem(key, "pointing files are given too. Keep one of them.")
        if flies and self.survey:
            raise KeyProblem("survey", "a flight is given too. Keep one of them.")
        return self

    @model_validator(mode="after")
    def _one_chain(self) -> Self:
        given = sorted(self.model_fields_set & {"order", "abscissa"})
        if self.filters is not None and given and self.order is not None:
            raise KeyProblem(
                given[-1],
                "filters are given too. Remove it, and put {kind: polynomial, order: …, "
                "abscissa: …} among them if you want one.",
            )
        if sum(one.demodulates for one in self.filters or ()) > 1:
            raise KeyProblem("filters", "demodulate is among them twice. Keep one.")
        return self

    @model_serializer(mode="wrap")
    def _without_the_unused_form(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        unused = () if self.filters is None else ("order", "abscissa")
        return {key: value for key, value in dump(self).items() if key not in unused}

    @property
    def chain(self) -> Chain:
        if self.filters is None:
            return Chain.of_order(self.order, self.abscissa)
        return Chain(self.filters)

    @property
    def built_in_flight(self) -> Flight | GroundSurvey | None:
        if self.survey:
            return GroundSurvey(**self.survey.model_dump())
        return None if self.pointing else Flight(**self.flight.model_dump())

    def scan(self, setup: Setup) -> DivisibleScan:
        """One receiver's pointing, in the units that the filters need."""
        return self.chain.in_units(self._pointing(setup))

    def _pointing(self, setup: Setup) -> WholeScan:
        if self.pointing:
            from modemix.observe.timestream.pointing_file import PointingFile

            return PointingFile(setup.path(self.pointing))
        if self.survey:
            return self._ground(setup)
        return FlightScan(Flight(**self.flight.model_dump()), setup.receiver)

    def _ground(self, setup: Setup) -> GroundScan:
        assert self.survey
        table = str(setup.path(self.survey.focal_plane)) if self.survey.focal_plane else None
        survey = replace(GroundSurvey(**self.survey.model_dump()), focal_plane=table)
        return GroundScan(survey, setup.receiver)

    def _reach(self, setups: Iterable[Setup]) -> Array:
        """The pixels that some receivers of a survey may hit."""
        return reduce(np.union1d, (self._ground(one).reach(one.grid) for one in setups))

    @property
    def schedule(self) -> str | None:
        return self.survey.schedule if self.survey else None

    def observer(self, setup: Setup, scan: Scan | None = None) -> "Timestream":
        """`scan` stands in for the receiver's whole pointing."""
        from modemix.observe.timestream.observer import Timestream

        return Timestream(
            self.scan(setup) if scan is None else scan,
            setup.grid,
            filters=self.chain.filters,
            rcond=self.rcond,
            coverage=setup.coverage,
            threads=setup.threads,
            ranks=setup.ranks,
        )

    def files(self, setup: Setup) -> list[Path]:
        """This is asked before any job, so pointing that the filters cannot take is refused."""
        chain, own = self.chain, [setup.path(self.pointing)] if self.pointing else []
        if own:
            scan: Any = self._pointing(setup)
            scan.describe()
            ground = any(one.uses_ground for one in chain.filters)
            for index in {0, len(scan.observation_sizes) - 1}:
                require_radians(
                    scan.observation(index, np.arange(1)), str(own[0]), uses_ground=ground
                )
        if self.survey:
            survey = self._ground(setup).survey
            own = [Path(name) for name in (survey.schedule, survey.focal_plane) if name]
        if chain.short_form is None:
            built_in = f"the built-in {'survey' if self.survey else 'flight'}"
            source = str(own[0]) if self.pointing or self.schedule else built_in
            chain.check(self._pointing(setup), source)
        return own + [path for one in chain.filters for path in one.files()]

    def indirect_files(self, setup: Setup) -> list[Path]:
        return [path for one in self.chain.filters for path in one.indirect_files()]

    def dependencies(self) -> tuple[dict[str, Any], str]:
        """One polynomial is the same work, however it is written."""
        dependencies, name = super().dependencies()
        if self.filters is not None:
            order, abscissa = self.chain.short_form or (None, "azimuth")
            dependencies |= {"order": order, "abscissa": abscissa, "filters": self.chain.filters}
            if self.chain.short_form:
                del dependencies["filters"]
        return dependencies, name

    def coverage_dependencies(self) -> Any:
        source, of_chain = self.survey or self.flight, self.chain.coverage_dependencies
        return [source, of_chain] if of_chain else source

    def seen(self, setup: Setup, pixels: Array, enough: Callable[[Array], bool]) -> Array:
        from modemix.observe.timestream.probes import seen_pixels

        scan = self._pointing(setup)
        # A few blocks of a long schedule may miss whole fields of it.
        if self.schedule and scan.samples > HIT_SAMPLES:
            return np.isin(pixels, self._reach([setup]), kind="table")
        return seen_pixels(scan, setup.grid, pixels, self.rcond, enough)

    def seen_by_splits(
        self, setups: Sequence[Setup], pixels: Array, enough: Callable[[Array], bool]
    ) -> Iterator[Array]:
        """As `seen`, for some receivers together: each split of a survey that is quick to tell."""
        from modemix.observe.timestream.probes import seen_pixels

        scans = {one.receiver: (self._ground(one), 1.0) for one in setups}
        for scan in (part_of(scans, Part(split)) for split in range(SPLITS)):
            if not len(scan):
                yield np.zeros(len(pixels), dtype=bool)
            elif scan.samples * SPLITS <= HIT_SAMPLES:
                yield seen_pixels(scan, setups[0].grid, pixels, self.rcond, enough)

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
        # A built-in scan always has splits, so only data that were made from them call for them.
        return (
            offered if self.splits is True or self.pointing or data_splits == len(offered) else []
        )

    def _scans(self, receivers: Mapping[Setup, float]) -> dict[str, tuple[DivisibleScan, float]]:
        return {setup.receiver: (self.scan(setup), weight) for setup, weight in receivers.items()}

    def hits_sample(self, receivers: Mapping[Setup, float]) -> tuple[Scan, bool]:
        """A sample for `hits: observer`, and whether the filters' units were too large for one."""
        scans = {one.receiver: (self._pointing(one), weight) for one, weight in receivers.items()}
        thin = -(-sum(scan.samples for scan, _ in scans.values()) // HIT_SAMPLES)
        # A survey's own blocks hold many sweeps, and are far quicker than one sweep at a time.
        if thin == 1 and self.survey:
            return Joined([*scans.values()]), False
        part, chain = Part(thin=max(1, thin), key=(0,)), self.chain
        units = {n: (chain.in_units(one, witnessed=False), own) for n, (one, own) in scans.items()}
        has_units = any(units[name][0] is not scan for name, (scan, _) in scans.items())
        is_coarse = thin > 1 and has_units and len(part_of(units, part)) < _HIT_UNITS
        return part_of(scans if is_coarse else units, part), is_coarse

    def with_thinning(self, offered: list[Split]) -> Self:
        """Thin samples stand for splits that differ only by chance, as a user's own may not."""
        has_own = self.splits in (True, "halves") or (self.pointing and offered)
        shares = not self.pointing if self.share_flags is None else self.share_flags
        return self if has_own else self.model_copy(update={"thin": "auto", "share_flags": shares})

    def thinning(self, receivers: Mapping[Setup, float], pixels: Array, weights: Array) -> Thinning:
        if self.pointing and len({is_demodulated(self._pointing(one)) for one in receivers}) > 1:
            raise InputError(
                "observer.pointing: only some of a band's receivers are demodulated. Write all "
                "their files from the same stage of the pipeline."
            )
        if self.schedule:
            self._require_in_reach(receivers, pixels, weights)
        if self.thin == 1:
            return Thinning()
        from modemix.observe.timestream.sample_size import SampleSize

        grid = next(iter(receivers)).grid
        scans = {one.receiver: (self._pointing(one), weight) for one, weight in receivers.items()}
        size = SampleSize(scans, grid, self.rcond, pixels, weights, self.chain)
        return size.choose(self.thin, may_share_flags=bool(self.share_flags))

    def _require_in_reach(self, setups: Iterable[Setup], pixels: Array, weights: Array) -> None:
        """The search for a sample that covers such a mask would go through all the data."""
        grid, reach = next(iter(setups)).grid, self._reach(setups)
        beyond = np.average(~np.isin(pixels, reach, kind="table"), weights=weights)
        if beyond > _MOST_BEYOND:
            south, north = 90 - np.degrees(colatitudes_of(grid, reach)[::-1])
            raise InputError(
                f"{self.schedule}: its scans never see {beyond:.0%} of the mask. They stay within "
                f"declinations {south:.0f} to {north:.0f}. Move or shrink the mask, or weight it "
                "with mask.hits: observer."
            )

    def part_observer(self, setup: Setup, part: Part) -> "Timestream":
        """One receiver's observer, on one part of its scan."""
        return self.observer(setup, select(self.scan(setup), part, setup.receiver))

    def parts_observer(self, receivers: Mapping[Setup, float]) -> PartsObserver:
        from modemix.observe.timestream.parts import TimestreamParts

        outline = partial(self._reach, receivers) if self.survey else None
        return TimestreamParts(
            self._scans(receivers), next(iter(receivers)), self.observer, outline
        )

    def keeps_t_apart(self, setup: Setup, *, shares_flags: bool) -> bool:
        """Pseudo-detectors do, and pairs of orthogonal detectors that are otherwise alike."""
        if any(one.name == "python" for one in self.chain.filters):
            return False
        if self.pointing:
            return is_demodulated(self._pointing(setup))
        if survey := self.survey:
            return survey.demodulated or not (survey.focal_plane or survey.detectors % 2)
        return (self.flight.flag_pairs or shares_flags) and not self.flight.detectors % 2

    def workload(self, setups: Sequence[Setup]) -> Workload:
        from modemix.observe.timestream.probes import workload

        scan = max(map(self._pointing, setups), key=lambda scan: scan.samples)
        found = workload(scan, setups[0].grid, self.chain, setups[0].threads)
        if not self.schedule:
            return found
        reach = self._reach(setups)
        angles = colatitudes_of(setups[0].grid, reach)
        return replace(found, footprint=len(reach), colatitudes=angles)

    def seconds_per_sample(self, setup: Setup, pixels: Array, part: Part | None) -> dict[str, Any]:
        from modemix.observe.timestream import probes

        if not self.chain.filters:
            return super().seconds_per_sample(setup, pixels, part)
        whole = self.scan(setup)
        scan = select(whole, part, setup.receiver) if part else whole
        if self.chain.short_form is None or is_demodulated(scan):
            return probes.time_chain(self.observer(setup, probes.chain_excerpt(scan)), pixels)
        observer = self.observer(setup, probes.excerpt(scan, setup.grid))
        return probes.time_kernel(observer, pixels, counting=part is not None)

    def takes_small_batches(self, observer: Any) -> bool:
        return bool(observer.hold_pointing())
