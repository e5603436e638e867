"""The config's sections."""

import glob
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from modemix.observe.timestream.flight import Flight
from modemix.settings import (
    Count,
    File,
    KeyProblem,
    Number,
    Positive,
    Section,
    Whole,
    by_kind,
    closest,
    locate,
    lower,
    shorthand,
    tag,
)

BUILT_IN_SPECTRA = ("lcdm", "dust")


def _band(name: str) -> str:
    name = name.removesuffix(".0")
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,31}", name, re.ASCII):
        raise ValueError(f"{name!r} cannot name a folder. Use letters, digits, dots and dashes.")
    return name


def _dec_range(dec: tuple[float, float]) -> tuple[float, float]:
    if not -90 <= dec[0] < dec[1] <= 90:
        raise ValueError(f"it is {list(dec)}. Give a rising pair of degrees within ±90.")
    return dec


Band = Annotated[str, AfterValidator(_band)]
DecRange = Annotated[tuple[Number, Number], AfterValidator(_dec_range)]


class Box(Section):
    ra: tuple[Number, Number] = Flight.ra
    dec: DecRange = Flight.dec


Weights = Annotated[
    Annotated[Box, Tag(tag("box"))]
    | Annotated[Literal["full_sky"], BeforeValidator(lower), Tag(tag("full"))]
    | Annotated[File, Tag(tag("file"))],
    Discriminator(
        lambda value: tag(
            "full" if lower(value) == "full_sky" else "file" if isinstance(value, str) else "box"
        )
    ),
]


class TwoMasks(Section):
    temperature: Weights
    polarization: Weights


def _mask_form(value: Any) -> str:
    keys = {lower(key) for key in value} if isinstance(value, dict) else set()
    two = isinstance(value, TwoMasks) or keys & set(TwoMasks.model_fields)
    return tag("two" if two else "one")


Mask = Annotated[
    Annotated[TwoMasks, Tag(tag("two"))] | Annotated[Weights, Tag(tag("one"))],
    Discriminator(_mask_form),
]


class EvenBins(Section):
    start: Annotated[Whole, Field(ge=2)] = 8
    width: Count = 25
    count: Annotated[Count, Field(le=10_000)] = 12


BinEdges = Annotated[
    Annotated[list[Whole], Tag(tag("list"))] | Annotated[EvenBins, Tag(tag("even"))],
    Discriminator(lambda value: tag("list" if isinstance(value, list | tuple) else "even")),
]


class TheoryFile(Section):
    """A spectrum file and how to read it, or the name of a built-in spectrum."""

    path: str
    columns: list[str] | None = None
    quantity: str | None = None
    units: str | None = None

    @field_validator("path")
    @classmethod
    def _found(cls, name: str, info: ValidationInfo) -> str:
        if lower(name) in BUILT_IN_SPECTRA:
            return str(lower(name))
        path = locate(name, info)
        if (info.context or {}).get("check_files") and not glob.glob(glob.escape(path)):  # noqa: PTH207
            raise ValueError(
                f"there is no file {name}. {closest(name, [*BUILT_IN_SPECTRA, 'a path'])}"
            )
        return path


Theory = Annotated[TheoryFile, shorthand("path")]


class TestSkies(Section):
    skies: Annotated[Whole, Field(ge=2, le=10**6)]
    spectrum: Theory


class Interp(Section):
    nodes: list[Annotated[Whole, Field(ge=2)]] = Field(default=[5, 10, 15])
    band_centers: bool = True
    exact_below: Annotated[Whole, Field(ge=0)] = 33
    method: Literal["shift", "fourier", "model"] = "shift"


class Receiver(Section):
    name: str
    band: Band = "150"
    fwhm: Annotated[Number, Field(ge=0)] = 0
    beam: File | None = None
    weight: Positive = 1

    @model_validator(mode="after")
    def _usable(self) -> Self:
        name = self.name
        if not name.isprintable() or "/" in name or not name.strip(". ") or len(name) > 64:
            raise KeyProblem(
                "name", f"{name!r} cannot be part of a file name. Choose a plainer one."
            )
        if self.beam and self.fwhm:
            raise KeyProblem("beam", "fwhm is given too. Keep one of them.")
        return self


class FlightSettings(Box):
    margin: Annotated[Number, Field(ge=0, le=45)] = Flight.margin
    latitude: Annotated[Number, Field(ge=-90, le=90)] = Flight.latitude
    days: Annotated[Positive, Field(le=1000)] = Flight.days
    sweeps: Count | None = Flight.sweeps
    detectors: Annotated[Count, Field(le=10**6)] = Flight.detectors
    field_of_view: Annotated[Number, Field(ge=0, le=90)] = Flight.field_of_view
    sample_rate: Annotated[Positive, Field(le=10_000)] = Flight.sample_rate
    flagged: Annotated[Number, Field(ge=0, lt=1)] = Flight.flagged


class TimestreamObserver(Section):
    kind: Literal["timestream"] = "timestream"
    order: Annotated[Whole, Field(ge=0, le=50)] | None = 5
    abscissa: Literal["azimuth", "time"] = "azimuth"
    rcond: Annotated[Number, Field(gt=0, lt=0.5)] = 1e-3
    flight: FlightSettings = FlightSettings()
    pointing: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.pointing and self.flight != FlightSettings():
            raise KeyProblem("flight", "pointing files are given too. Keep one of them.")
        return self


class IdentityObserver(Section):
    kind: Literal["identity"]


class PlugIn(Section):
    depends: list[File] = Field(default=[])
    version: str = ""


class PythonObserver(PlugIn):
    kind: Literal["python"]
    function: str


class CommandLineObserver(PlugIn):
    kind: Literal["command"]
    command: str | list[str]


class MapsObserver(Section):
    kind: Literal["maps"]
    template: str


class ObservationMatrix(Section):
    kind: Literal["matrix"]
    path: str
    ordering: Literal["nested", "ring"] = "nested"


ObserverSettings = Annotated[
    Annotated[TimestreamObserver, Tag(tag("timestream"))]
    | Annotated[IdentityObserver, Tag(tag("identity"))]
    | Annotated[PythonObserver, Tag(tag("python"))]
    | Annotated[CommandLineObserver, Tag(tag("command"))]
    | Annotated[MapsObserver, Tag(tag("maps"))]
    | Annotated[ObservationMatrix, Tag(tag("matrix"))],
    by_kind(
        "timestream",
        *(TimestreamObserver, IdentityObserver, PythonObserver),
        *(CommandLineObserver, MapsObserver, ObservationMatrix),
    ),
    shorthand("kind"),
]


class Window(Section):
    sigma: Positive = 10
    theta_max: Annotated[Positive, Field(le=180)] = 50
    decouple: bool = True


class PolSpiceEstimator(Window):
    kind: Literal["polspice"] = "polspice"
    window: Literal["taper", "cosine", "gaussian"] = "taper"


class SpiceExecutable(Window):
    kind: Literal["spice"]
    path: str = "spice"
    window: Literal["cosine", "gaussian"] = "cosine"
    sigma: Positive = 50


class AnafastEstimator(Section):
    kind: Literal["anafast"]


EstimatorSettings = Annotated[
    Annotated[PolSpiceEstimator, Tag(tag("polspice"))]
    | Annotated[SpiceExecutable, Tag(tag("spice"))]
    | Annotated[AnafastEstimator, Tag(tag("anafast"))],
    by_kind("polspice", PolSpiceEstimator, SpiceExecutable, AnafastEstimator),
    shorthand("kind"),
]


class Jobs(Section):
    columns: Count = 1
    realizations: Count = 100
    modes: Annotated[Count, Field(le=3)] = 3
    threads: Count = 1


class Template(Section):
    map: File
    fwhm: Annotated[Number, Field(ge=0)] = 0
    units: str | None = None


class SimulatedData(Section):
    sky: Theory = TheoryFile(path="lcdm")
    noise: Annotated[Number, Field(ge=0)] = 20
    subtract_leakage: bool = True
    split_signal: bool = False


def _expand(files: Any) -> Any:
    if not isinstance(files, str):
        return files
    if not (found := sorted(glob.glob(files))):  # noqa: PTH207
        raise ValueError(f"no file matches {files}. Give a pattern, or a list of paths.")
    return found


class Data(Section):
    splits: dict[Band, Annotated[list[File], BeforeValidator(_expand)]] = Field(default={})
    units: str | None = None
    template: Annotated[Template, shorthand("map")] | None = None
    simulate: SimulatedData | None = None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if bool(self.splits) == bool(self.simulate):
            raise ValueError("give either splits, or simulate.")
        if self.simulate and self.template:
            raise KeyProblem("template", "simulated data use their own T. Remove this key.")
        counts = {len(files) for files in self.splits.values()}
        if len(counts) > 1 or min(counts, default=4) < 4:
            raise KeyProblem(
                "splits",
                f"the bands have {sorted(counts)} maps. Give each the same number, in the same "
                "order, and at least 4: errors come from pairs that share no split.",
            )
        if any(len(set(files)) < len(files) for files in self.splits.values()):
            raise KeyProblem(
                "splits", "a map is listed twice, which would add its noise. Remove one."
            )
        return self

    @property
    def subtracts_leakage(self) -> bool:
        return bool(self.template or (self.simulate and self.simulate.subtract_leakage))
