"""The config's sections. Those of observers and estimators stand with their kinds."""

import glob
import os
import re
from pathlib import Path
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

from modemix.errors import InputError
from modemix.files.bins import edges_from_pairs, read_bin_edges
from modemix.files.reading import MapReading
from modemix.settings import (
    Box,
    Count,
    File,
    KeyProblem,
    Number,
    Positive,
    Section,
    Whole,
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


Band = Annotated[str, AfterValidator(_band)]


class MapFile(MapReading):
    path: File


def _keys(value: Any) -> set[str]:
    return {lower(key) for key in value} if isinstance(value, dict) else set()


#: A file is given by its name alone, or by a section that also says how to read it.
_NAME_OR_SECTION = Discriminator(lambda value: tag("name" if isinstance(value, str) else "section"))
_Name = Annotated[File, Tag(tag("name"))]
Map = Annotated[_Name | Annotated[MapFile, Tag(tag("section"))], _NAME_OR_SECTION]


def as_map_file(setting: "str | MapFile") -> MapFile:
    """The long form of a map's setting."""
    return MapFile(path=setting) if isinstance(setting, str) else setting


def _weights_form(value: Any) -> str:
    if isinstance(value, str):
        return tag("full" if lower(value) == "full_sky" else "name")
    is_file = isinstance(value, MapFile) or _keys(value) & set(MapFile.model_fields)
    return tag("file" if is_file else "box")


Weights = Annotated[
    Annotated[Box, Tag(tag("box"))]
    | Annotated[Literal["full_sky"], BeforeValidator(lower), Tag(tag("full"))]
    | _Name
    | Annotated[MapFile, Tag(tag("file"))],
    Discriminator(_weights_form),
]


class TwoMasks(Section):
    temperature: Weights
    polarization: Weights


def _mask_form(value: Any) -> str:
    two = isinstance(value, TwoMasks) or _keys(value) & set(TwoMasks.model_fields)
    return tag("two" if two else "one")


Mask = Annotated[
    Annotated[TwoMasks, Tag(tag("two"))] | Annotated[Weights, Tag(tag("one"))],
    Discriminator(_mask_form),
]


class EvenBins(Section):
    start: Annotated[Whole, Field(ge=2)] = 8
    width: Count = 25
    count: Annotated[Count, Field(le=10_000)] = 12


def _as_edges(value: Any, info: ValidationInfo) -> Any:
    """Bins from a file or as pairs become their edges, so that no job reads the file again."""
    if _keys(value) == {"path"}:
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
    columns: Annotated[list[str] | None, BeforeValidator(_listed)] = None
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


class BeamFile(Section):
    path: File
    column: Whole | str | None = None
    polarization_column: Whole | str | None = None
    quantity: str | None = None


class Receiver(Section):
    name: str
    band: Band = "150"
    fwhm: Annotated[Number, Field(ge=0)] = 0
    beam: Annotated[_Name | Annotated[BeamFile, Tag(tag("section"))], _NAME_OR_SECTION] | None = (
        None
    )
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

    @property
    def beam_key(self) -> tuple[BeamFile | None, float]:
        """The same for receivers that have the same beam."""
        return self.beam_file, self.fwhm

    @property
    def beam_file(self) -> BeamFile | None:
        return BeamFile(path=self.beam) if isinstance(self.beam, str) else self.beam


class Jobs(Section):
    columns: Count = 1
    realizations: Count = 100
    modes: Annotated[Count, Field(le=3)] = 3
    receivers: Literal["one", "all"] = "one"
    threads: Count = 1

    @field_validator("receivers", mode="before")
    @classmethod
    def _in_words(cls, value: Any) -> Any:
        return "one" if value == 1 else value


class Template(MapReading):
    map: Map
    fwhm: Annotated[Number, Field(ge=0)] = 0

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, given: Any) -> Any:
        """`path` is another name for `map`, as it is everywhere else."""
        if "path" in _keys(given) and "map" not in _keys(given):
            given = {"map" if lower(key) == "path" else key: one for key, one in given.items()}
        return super()._tidy(given)  # type: ignore[operator]

    @property
    def file(self) -> MapFile:
        own = as_map_file(self.map)
        return own.model_copy(update=own.reading(self))


class SimulatedData(Section):
    sky: Theory = TheoryFile(path="lcdm")
    noise: Annotated[Number, Field(ge=0)] = 20
    subtract_leakage: bool = True
    split_signal: bool = False


def _expand(files: Any, info: ValidationInfo) -> Any:
    """A pattern, alone or as the `path` of a section, stands for the files that match it."""
    if "path" in _keys(files):
        given = {lower(key): value for key, value in files.items()}
        return [given | {"path": path} for path in _expand(given["path"], info)]
    if not isinstance(files, str):
        return files
    beside = glob.escape(str((info.context or {}).get("beside", ".")))
    for pattern in os.path.expanduser(files), f"{beside}/{files}":  # noqa: PTH111
        if found := sorted(glob.glob(pattern)):  # noqa: PTH207
            return found
    raise ValueError(f"no file matches {files}. Give a pattern, or a list of paths.")


class Data(MapReading):
    """Its own reading settings are those of every split that has none."""

    splits: dict[Band, Annotated[list[Map], BeforeValidator(_expand)]] = Field(default={})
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
        if any(len(set(map(repr, files))) < len(files) for files in self.splits.values()):
            raise KeyProblem(
                "splits", "a map is listed twice, which would add its noise. Remove one."
            )
        return self

    def files(self, band: str) -> list[MapFile]:
        """A band's splits, each with all that is said about how to read it."""
        each = map(as_map_file, self.splits[band])
        return [one.model_copy(update=one.reading(self)) for one in each]

    @property
    def subtracts_leakage(self) -> bool:
        return bool(self.template or (self.simulate and self.simulate.subtract_leakage))
