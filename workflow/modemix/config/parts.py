"""The config's sections. Those of observers and estimators stand with their kinds."""

import glob
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PrivateAttr,
    SerializeAsAny,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from modemix.config.passband import Passband
from modemix.errors import InputError
from modemix.files.maps.reading import MapReading
from modemix.files.maps.sky import SkyMap
from modemix.files.tables.bins import edges_from_pairs, read_bin_edges
from modemix.observe import OBSERVERS
from modemix.observe.kind import ObserverKind
from modemix.settings import (
    Box,
    Count,
    File,
    FilePattern,
    KeyProblem,
    Number,
    Positive,
    Section,
    Whole,
    added,
    closest,
    locate,
    lower,
    shorthand,
    tag,
)

BUILT_IN_SPECTRA = ("lcdm", "dust")
#: In place of a file of hits: those of the observer's own scan.
OBSERVER = "observer"


def _band(name: str) -> str:
    name = name.removesuffix(".0")
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,31}", name, re.ASCII):
        raise ValueError(f"{name!r} cannot name a folder. Use letters, digits, dots and dashes.")
    return name


Band = Annotated[str, AfterValidator(_band)]
Observer = Annotated[SerializeAsAny[ObserverKind], BeforeValidator(OBSERVERS.parse)]


class MapFile(MapReading):
    """A map's file, and how to read it."""

    path: File
    """The file."""

    _held: SkyMap | None = PrivateAttr(default=None)

    @classmethod
    def holding(cls, sky: SkyMap) -> Self:
        """For a map that is at hand, as in a notebook. No job could find it."""
        file = cls(path=sky.path, units="uK")
        file._held = sky
        return file

    @property
    def is_held(self) -> bool:
        return self._held is not None

    def read(self, **role: bool) -> SkyMap:
        return self._held or self.load(self.path, **role)


def keys_of(value: Any) -> set[str]:
    return {lower(key) for key in value} if isinstance(value, dict) else set()


#: A file is given by its name alone, or by a section that also says how to read it.
_NAME_OR_SECTION = Discriminator(lambda value: tag("name" if isinstance(value, str) else "section"))
_Name = Annotated[File, Tag(tag("name"))]
Map = Annotated[_Name | Annotated[MapFile, Tag(tag("section"))], _NAME_OR_SECTION]


def as_map_file(setting: "str | MapFile") -> MapFile:
    """The long form of a map's setting."""
    return MapFile(path=setting) if isinstance(setting, str) else setting


def _hits_form(value: Any) -> str:
    if isinstance(value, str):
        return tag("observer" if lower(value) == OBSERVER else "name")
    return tag("section")


Hits = Annotated[
    Annotated[Literal["observer"], BeforeValidator(lower), Tag(tag("observer"))]
    | _Name
    | Annotated[MapFile, Tag(tag("section"))],
    Discriminator(_hits_form),
]
_Degrees = Annotated[Number, Field(ge=0, le=90)]


class Shaping(Section):
    """What is done to a mask's weights: they are multiplied by the hits, and tapered."""

    apodize: _Degrees = added(0)
    """Taper the weights to zero over so many degrees, from every pixel that has no weight or no
    hits.
    """
    taper: Annotated[Literal["C1", "C2"], BeforeValidator(lambda name: str(name).upper())] = added(
        "C1"
    )
    """NaMaster's tapers. With x the distance over `apodize`, both as chords, `C1` is x −
    sin(2πx)/2π and `C2` is (1 − cos πx)/2.
    """
    hits: Hits | None = added(None)
    """Multiply the weights by a map of hits, scaled to a peak of 1: a file, or those of the
    `timestream` observer.
    """
    smooth_hits: _Degrees = added(0)
    """The FWHM of a Gaussian that smooths the hits. Use it if they vary from pixel to pixel, and
    you purify.
    """

    @model_validator(mode="after")
    def _used(self) -> Self:
        if self.smooth_hits and not self.hits:
            raise KeyProblem("smooth_hits", "there are no hits to smooth. Give hits, or remove it.")
        if self.taper != "C1" and not self.apodize:
            raise KeyProblem("taper", "it has no width. Give apodize, in degrees.")
        return self

    @property
    def hits_file(self) -> MapFile | None:
        return as_map_file(self.hits) if self.hits and self.hits != OBSERVER else None


class MaskBox(Shaping, Box):
    """A box as a mask."""


class MaskFile(Shaping, MapFile):
    """A file as a mask."""


class Footprint(Shaping):
    """The hits by themselves as a mask."""

    @model_validator(mode="after")
    def _has_hits(self) -> Self:
        if not self.hits:
            raise KeyProblem("hits", "it is empty. Give a file or observer, or remove the key.")
        return self


def _weights_form(value: Any) -> str:
    if isinstance(value, str):
        return tag("full" if lower(value) == "full_sky" else "name")
    keys = set(type(value).model_fields) if isinstance(value, Section) else keys_of(value)
    if keys & set(MapFile.model_fields):
        return tag("file")
    return tag("footprint" if "hits" in keys and not keys & set(Box.model_fields) else "box")


OneMask = MaskBox | MaskFile | Footprint | str
Weights = Annotated[
    Annotated[MaskBox, Tag(tag("box"))]
    | Annotated[Literal["full_sky"], BeforeValidator(lower), Tag(tag("full"))]
    | _Name
    | Annotated[MaskFile, Tag(tag("file"))]
    | Annotated[Footprint, Tag(tag("footprint"))],
    Discriminator(_weights_form),
]


class TwoMasks(Section):
    """Separate masks."""

    temperature: Weights
    """That of T."""
    polarization: Weights
    """That of Q and U."""


def _mask_form(value: Any) -> str:
    two = isinstance(value, TwoMasks) or keys_of(value) & set(TwoMasks.model_fields)
    return tag("two" if two else "one")


Mask = Annotated[
    Annotated[TwoMasks, Tag(tag("two"))] | Annotated[Weights, Tag(tag("one"))],
    Discriminator(_mask_form),
]


class EvenBins(Section):
    """Bins of one width."""

    start: Annotated[Whole, Field(ge=2)] = 8
    """The first multipole."""
    width: Count = 25
    """The multipoles in each."""
    count: Annotated[Count, Field(le=10_000)] = 12
    """Their number."""


def _as_edges(value: Any, info: ValidationInfo) -> Any:
    """Bins from a file or as pairs become their edges, so that no job reads the file again."""
    if keys_of(value) == {"path"}:
        (value,) = value.values()
    if isinstance(value, str):
        if not Path(path := locate(value, info)).is_file():
            if not (info.context or {}).get("check_files"):
                return {}
            raise ValueError(f"there is no file {value}. Give a file of bins, or a list of edges.")
        return read_bin_edges(path)
    if isinstance(value, list | tuple) and any(isinstance(entry, list | tuple) for entry in value):
        try:
            return edges_from_pairs(value, "bins")
        except InputError as error:
            raise ValueError(str(error).removeprefix("bins: ")) from None
    return value


BinEdges = Annotated[
    Annotated[list[Whole], Tag(tag("list"))] | Annotated[EvenBins, Tag(tag("even"))],
    Discriminator(lambda value: tag("list" if isinstance(value, list | tuple) else "even")),
    BeforeValidator(_as_edges),
]


def _listed(names: Any) -> Any:
    """Messages spell columns as ell,TT,EE, and so may a config."""
    return names.replace(",", " ").split() if isinstance(names, str) else names


class TheoryFile(Section):
    """A spectrum file and how to read it, or the name of a built-in spectrum."""

    path: str
    """The file, or `lcdm` or `dust`."""
    columns: Annotated[list[str] | None, BeforeValidator(_listed)] = None
    """Their names in the file's order. `skip` leaves one out. Without `ell`, the first row is ℓ =
    0.
    """
    quantity: str | None = None
    """`cl` or `dl`."""
    units: str | None = None
    """`uK2`, `mK2`, `K2` or `dimensionless`."""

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
    """Test skies of your own spectrum, under any name."""

    skies: Annotated[Whole, Field(ge=2, le=10**6)]
    """Their number."""
    spectrum: Theory
    """What they are drawn from."""


class Interp(Section):
    """The nodes of J^interp are the multipoles whose columns are simulated."""

    nodes: list[Annotated[Whole, Field(ge=2)]] = Field(default=[5, 10, 15])
    """Multipoles to simulate, besides the first and last inputs."""
    band_centers: bool = True
    """Also simulate the bins' centres, and go on at the last bin's spacing through the buffer."""
    exact_below: Annotated[Whole, Field(ge=0)] = 33
    """Also simulate every multipole below this."""
    method: Literal["shift", "fourier", "model"] = "shift"
    """How the other columns are filled in. `fourier` and `model` are the paper's."""


class BeamFile(Section):
    """A table of B_ℓ, and how to read it."""

    path: File
    """The file."""
    column: Whole | str | None = None
    """A name, or a number from 1 that counts the ℓ column too. By default it is `T`, `TEMPERATURE`
    or the only beam.
    """
    polarization_column: Whole | str | None = None
    """By default the same band's `E`, `P`, `pol` or `GRADIENT`, or else `column` serves for
    both.
    """
    quantity: str | None = None
    """`bl` for B_ℓ, or `bl2` or `wl` for its square."""
    normalize: bool = added(False)
    """Divide the beam by its first value, as for one in steradians."""


class WeightFile(Section):
    """A receiver's weights in each pixel, and how to read them."""

    path: FilePattern
    """The file. It may hold `{receiver}`, and `{split}` if the observer has splits."""
    quantity: Annotated[
        Literal["hits", "weights", "invcov", "cov"] | None, BeforeValidator(lower)
    ] = None
    """What it holds, if neither its header nor its name says."""
    ordering: str | None = None
    """As for any map."""
    convention: Annotated[Literal["cosmo", "iau"] | None, BeforeValidator(lower)] = None
    """As for any map."""
    column: Whole | str | list[Whole | str] | None = added(None)
    """The columns that hold the weights, if their names do not show it."""
    units: str | None = added(None)
    """`K`, `mK` or `uK`, for weights in its inverse square or a covariance in its square."""
    frame: str | None = added(None)
    """As for any map."""

    @property
    def has_splits(self) -> bool:
        return "{split}" in self.path

    def file(self, receiver: str, split: int | str | None) -> Path:
        values = {"{receiver}": receiver, "{split}": str(split)}
        return Path(
            re.sub("|".join(map(re.escape, values)), lambda m: values[m[0]], self.path)
        ).expanduser()


class Receiver(Passband):
    """Detectors that share a beam, and are mapped together."""

    name: str
    """Your observer is given it. It must be fit to be part of a file name."""
    band: Band = "150"
    """The band's frequency in GHz, or its name."""
    fwhm: Annotated[Number, Field(ge=0)] = 0
    """The width of a Gaussian beam, in arcminutes."""
    beam: Annotated[_Name | Annotated[BeamFile, Tag(tag("section"))], _NAME_OR_SECTION] | None = (
        None
    )
    """A file of B_ℓ, in place of `fwhm`."""
    weight: Positive = 1
    """Its weight in its band's map. It multiplies any weights that it has in each pixel."""
    weight_map: Annotated[WeightFile | None, shorthand("path")] = added(None)
    """For your own pipeline: the weights in each pixel with which it is co-added."""
    observer: Observer | None = added(None)
    """Its own, in place of the config's. With `identity`, it is an unfiltered outside map."""
    reobserve_data: bool = added(False)
    """Its band's splits are outside maps, which modemix passes through its observer."""
    instrument: str | None = added(None)
    """Bands of one instrument may share noise, split by split. By default, those are the bands
    that have as many splits and the same observer, or observers that name the same splits.
    """
    band_limit: Annotated[Whole, Field(ge=2)] | None = added(None)
    """The highest multipole in its maps. modemix fills it in for a coarse outside map."""

    def __hash__(self) -> int:
        return hash(self.name)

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

    @property
    def beam_key(self) -> tuple[BeamFile | None, float, int | None]:
        """The same for receivers that have the same beam."""
        return self.beam_file, self.fwhm, self.band_limit

    @property
    def is_unfiltered(self) -> bool:
        """Whether it has an observer of its own that does nothing, and so needs no job."""
        return bool(self.observer and self.observer.is_identity)

    @property
    def is_outside(self) -> bool:
        """Whether its data are maps of the plain sky, which can be converted."""
        return self.is_unfiltered or self.reobserve_data

    @property
    def beam_file(self) -> BeamFile | None:
        return BeamFile(path=self.beam) if isinstance(self.beam, str) else self.beam


class Jobs(Section):
    """Larger jobs need more memory and cost less in all. Results do not depend on these keys,
    beyond rounding. A run of over 100,000 jobs is refused.
    """

    columns: Count = 1
    """How many columns of a matrix share a job."""
    realizations: Count = 100
    """How many draws of each column share a job."""
    modes: Annotated[Count, Field(le=3)] = 3
    """How many of T, E and B share a job."""
    receivers: Literal["one", "all"] = "one"
    """With `all`, one job takes a batch through every receiver and on to its spectra, and no map is
    written. That is fastest on one machine. It has no effect if maps are kept.
    """
    threads: Count = 1
    """The threads of each re-observation job."""
    memory: Annotated[Number, Field(ge=0.5, le=5000)] | None = added(None)
    """The most that one job may take, in GB. Batches are cut to fit, and `columns` is then 16
    unless you set it. A job that cannot fit is refused before any starts.
    """

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, given: Any) -> Any:
        tidy = super()._tidy(given)  # type: ignore[operator]
        return {"columns": 16} | tidy if isinstance(tidy, dict) and tidy.get("memory") else tidy

    @field_validator("receivers", mode="before")
    @classmethod
    def _in_words(cls, value: Any) -> Any:
        return "one" if value == 1 else value
