"""The config's `data` section: the user's split maps, or simulated ones."""

import glob
import os
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from modemix.config.parts import Band, Map, MapFile, Theory, TheoryFile, as_map_file, keys_of
from modemix.files.reading import MapReading
from modemix.settings import KeyProblem, Number, Section, lower, shorthand


class Template(MapReading):
    map: Map
    fwhm: Annotated[Number, Field(ge=0)] = 0

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, given: Any) -> Any:
        """`path` is another name for `map`, as it is everywhere else."""
        if "path" in keys_of(given) and "map" not in keys_of(given):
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
    if "path" in keys_of(files):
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

    @property
    def theories(self) -> list[TheoryFile]:
        """The spectra that it names."""
        return [self.simulate.sky] if self.simulate else []

    @property
    def map_files(self) -> list[MapFile]:
        """The maps that it names."""
        files = [file for band in self.splits for file in self.files(band)]
        return files + ([self.template.file] if self.template else [])
