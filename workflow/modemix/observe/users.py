"""Settings that the kinds for a user's own pipeline share."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, field_validator

from modemix.errors import InputError
from modemix.files.maps.masks import box_mask
from modemix.grids import Grid
from modemix.observe.interface import Split
from modemix.observe.kind import ObserverKind, Setup
from modemix.settings import Box, File, KeyProblem, added
from modemix.spectra import Array

_MOST_SPLITS = 1000


@lru_cache(1)
def _pixels_of(ra: Sequence[float], dec: Sequence[float], grid: Grid, frame: str) -> Array:
    try:
        return np.flatnonzero(box_mask(grid, ra, dec, frame=frame) > 0)
    except InputError as error:
        raise InputError(str(error).replace("mask:", "observer.region:", 1)) from None


class NamedSplits(ObserverKind):
    """A kind whose `observer` makes the map of `setup.split`, for each of the config's `splits`."""

    splits: list[Split] | None = added(None)
    """The data's splits, as a list of names, or as their number for 0, 1, 2 and so on."""

    @field_validator("splits", mode="before")
    @classmethod
    def checked(cls, splits: Any) -> Any:
        """A number of splits becomes their names. What is no list is left to the type's check."""
        splits = list(range(min(splits, _MOST_SPLITS + 1))) if type(splits) is int else splits
        if not isinstance(splits, list | tuple):
            return splits
        names = [str(split) for split in splits]
        if not 2 <= len(set(map(str.lower, names))) == len(names) <= _MOST_SPLITS:
            raise ValueError(f"give from 2 to {_MOST_SPLITS} different names, or their number.")
        for name in names:
            if not name.isprintable() or "/" in name or not name.strip(". "):
                raise ValueError(f"{name!r} cannot be part of a file name. Choose a plainer one.")
        return splits

    def require_split_in(self, key: str, text: str) -> None:
        """Refuse a setting that would give all splits one map, or that names splits in vain."""
        if bool(self.splits) != bool(re.search(r"(?<!\{)\{split\}", text)):
            cure = "Put {split} in it." if self.splits else "List them under splits, or remove it."
            found = (
                "no {split}, so all splits would be alike"
                if self.splits
                else "{split}, but no splits are named"
            )
            raise KeyProblem(key, f"it has {found}. {cure}")

    def splits_offered(self, setup: Setup) -> list[Split]:
        return self.splits or []

    def setups(self, setup: Setup) -> list[Setup]:
        return [replace(setup, split=split) for split in self.splits or [None]]  # type: ignore[list-item]


class Affine(NamedSplits):
    """A kind whose pipeline may add one fixed map to all that it makes."""

    subtract_empty: bool = added(False)
    """Have the pipeline observe an empty sky, and take that map off all the others."""

    @property
    def subtracts_empty(self) -> bool:
        return self.subtract_empty


class UsersCode(Affine):
    """A kind that runs the user's code, which may depend on more than modemix can see."""

    depends: list[File] = Field(default=[])
    """Other files that the result depends on. A change to one has the skies re-observed."""
    version: str = ""
    """Any text. Change it to have the skies re-observed."""

    region: Box | None = added(None)
    """The sky that your pipeline reads, as `{ra: [0, 360], dec: [-70, -42]}`. Its inputs are zero
    elsewhere, which is faster to draw. The first check tests that the mask's maps stay the same.
    """

    file_keys: ClassVar[set[str]] = {"depends"}

    def region_of(self, setup: Setup) -> Array | None:
        box = self.region
        return _pixels_of(box.ra, box.dec, setup.grid, setup.frame) if box else None

    def files(self, setup: Setup) -> Sequence[str | Path]:
        return [*super().files(setup), *self.depends]
