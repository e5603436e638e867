"""The config's sections. Those of observers and estimators stand with their kinds."""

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
