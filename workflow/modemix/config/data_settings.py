"""The config's `data` section: the user's split maps, or simulated ones."""

import glob
import os
import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from modemix.config.parts import Band, Map, MapFile, TheoryFile, as_map_file, keys_of
from modemix.config.sky_settings import DataSky
from modemix.files.maps.reading import MapReading
from modemix.files.notes import note
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.settings import KeyProblem, Number, Whole, added, lower, shorthand
from modemix.spectra import SPECTRA

_SIMULATION = "{simulation}"
FEWEST_SPLIT_SKIES = 16


class Template(MapReading):
    """For removing leakage from T into Q and U."""

    map: Map
    """The file, also called `path`: of any nside and frame, or on the CAR geometry's lattice."""
    fwhm: Annotated[Number, Field(ge=0)] = 0
    """Its beam, in arcminutes."""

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


def _with_numbers(path: str) -> tuple[list[int | str], str]:
    """A key that sorts numbers as numbers, so that split 2 comes before split 10."""
    parts = re.split(r"([0-9]+)", path)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path


def _expand(files: Any, info: ValidationInfo) -> Any:
    """A pattern, alone or as the `path` of a section, stands for the files that match it."""
    if "path" in keys_of(files):
        given = {lower(key): value for key, value in files.items()}
        return [given | {"path": path} for path in _expand(given["path"], info)]
    if not isinstance(files, str):
        return files
    beside = glob.escape(str((info.context or {}).get("beside", ".")))
    for pattern in os.path.expanduser(files), f"{beside}/{files}":  # noqa: PTH111
        if found := sorted(glob.glob(pattern), key=_with_numbers):  # noqa: PTH207
            note.taken("%s: it stands for, in this order: %s", files, ", ".join(found))
            return found
    raise ValueError(f"no file matches {files}. Give a pattern, or a list of paths.")


def _expand_sets(sets: Any, info: ValidationInfo) -> Any:
    """A pattern with {simulation} in it stands for one list of files for each value of that."""
    if not isinstance(sets, str):
        return sets
    if sets.count(_SIMULATION) != 1:
        raise ValueError(
            f"{sets} must hold {_SIMULATION} once, as in noise/{_SIMULATION}/split*.fits."
        )
    halves = (
        re.escape(half).replace(r"\*", "[^/]*").replace(r"\?", ".").replace(r"\[", "[")
        .replace(r"\]", "]").replace(r"\-", "-")
        for half in os.path.expanduser(sets).split(_SIMULATION)  # noqa: PTH111
    )  # fmt: skip
    pattern, found = re.compile("([^/]*?)".join(halves) + "$"), dict[str, list[str]]()
    for path in _expand(sets.replace(_SIMULATION, "*"), info):
        found.setdefault(match[1] if (match := pattern.search(path)) else "", []).append(path)
    return list(found.values())


def _spectra(given: Any) -> Any:
    """In their usual order. A cross-spectrum has no likelihood without its two autos."""
    if not isinstance(given, str | list | tuple):
        return given
    words = re.split(r"[\s,]+", given.strip()) if isinstance(given, str) else given
    names = {"".join(sorted(str(word).strip().upper(), key="TEB".find)) for word in words}
    if not names or names - set(SPECTRA):
        raise ValueError(f"it is {given}. List some of {', '.join(SPECTRA)}.")
    if lacking := {2 * mode for name in names for mode in name} - names:
        raise ValueError(
            f"a cross-spectrum needs its autos too. Add {' and '.join(sorted(lacking))}."
        )
    return [name for name in SPECTRA if name in names]


Splits = Annotated[list[Map], BeforeValidator(_expand)]


class Data(DataSky, MapReading):
    """Split maps, or simulated ones. The reading keys are those of every split that has none."""

    splits: dict[Band, Splits] = Field(default={})
    """For each band, maps of the same sky with independent noise, as a list or a pattern. Null
    tests need four, a band's own spectra two, and its cross-spectra with other bands one.
    """
    template: Annotated[Template, shorthand("map")] | None = None
    """A temperature map, such as Planck's. It is re-observed through each of the observer's splits,
    and the Q and U that come out are subtracted.
    """
    noise_simulations: dict[Band, Annotated[list[Splits], BeforeValidator(_expand_sets)]] = added(
        {}
    )
    """For each band, simulated noise for every split: a pattern with `{simulation}`, or a list of
    lists of files.
    """
    null_tests: dict[str, list[Annotated[Whole, Field(ge=0)]]] | None = added(None)
    """For each test, the splits of one half, counted from 0. By default there are `first_second`,
    `even_odd` and `outer_inner`. Yours are for the bands that have the most splits.
    """
    split_skies: Annotated[Whole, Field(ge=0, le=1000)] | None = added(None)
    """How many skies pass through each of the data's splits, to find what their unlike filtering
    leaves in null tests and in the noise. By default it is 64, or 32 for simulated data, and 0 with
    `max_maps`, a `reference`, the `maps` observer, or a thinned observer of your own data.
    """
    spectra: Annotated[list[str] | None, BeforeValidator(_spectra)] = added(None)
    """Those to give bandpowers of, such as `[EE, BB]`. The others are still corrected for, and are
    then NaN. With many bands this makes the covariance far smaller.
    """

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if bool(self.splits) == bool(self.simulate):
            raise ValueError("give either splits, or simulate.")
        if self.simulate and self.template:
            raise KeyProblem("template", "simulated data use their own T. Remove this key.")
        counts = [len(files) for files in self.splits.values()]
        if 0 in counts or counts == [1]:
            raise KeyProblem(
                "splits",
                "a band has no map. Give it some, or leave it out."
                if 0 in counts
                else "one map has no spectrum that is free of its noise. Give two splits or more, "
                "or a second band.",
            )
        if 0 < (self.split_skies or 0) < FEWEST_SPLIT_SKIES:
            raise KeyProblem(
                "split_skies", f"so few show no variance. Give {FEWEST_SPLIT_SKIES} or more, or 0."
            )
        if any(len(set(map(repr, files))) < len(files) for files in self.splits.values()):
            raise KeyProblem(
                "splits", "a map is listed twice, which would add its noise. Remove one."
            )
        self._check_simulations()
        for name, group in (self.null_tests or {}).items():
            count = max(counts, default=SPLITS)
            if not 2 <= len(set(group)) == len(group) <= count - 2 or max(group) >= count:
                raise KeyProblem(
                    f"null_tests.{name}",
                    f"it is {group}. List the splits of one half, each once and counted from 0 to "
                    f"{count - 1}, so that both halves have two or more.",
                )
        return self

    def _check_simulations(self) -> None:
        if not (given := self.noise_simulations):
            return
        if set(given) != set(self.splits):
            raise KeyProblem(
                "noise_simulations", "give them for each band of `splits`, and for no other."
            )
        if len(counts := {len(sets) for sets in given.values()}) > 1 or not min(counts):
            raise KeyProblem(
                "noise_simulations",
                f"the bands have {sorted(counts)} simulations. Give each the same number.",
            )
        for band, sets in given.items():
            splits = len(self.splits[band])
            for files in (files for files in sets if len(files) != splits):
                first = f" with {as_map_file(files[0]).path}" if files else ""
                raise KeyProblem(
                    "noise_simulations",
                    f"the simulation{first} has {len(files)} maps, and the data have {splits} "
                    "splits. Give one noise map for each split.",
                )

    @property
    def simulation_count(self) -> int:
        return max(map(len, self.noise_simulations.values()), default=0)

    def files(self, band: str, simulation: int | None = None) -> list[MapFile]:
        """A band's splits, or those of a noise `simulation`, with all about how to read them."""
        named = (
            self.splits[band] if simulation is None else self.noise_simulations[band][simulation]
        )
        each = map(as_map_file, named)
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
        """Its splits, and those of its noise simulations."""
        sets = [None, *range(self.simulation_count)]
        return [file for band in self.splits for one in sets for file in self.files(band, one)]
