"""Skies that leave as FITS maps with a manifest, and come back re-observed."""

import json
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import ClassVar, Literal, NotRequired, Self, TypedDict

import numpy as np
from pydantic import model_validator

from modemix.errors import InputError
from modemix.files.atomic import write_text
from modemix.files.maps.placing import on_grid
from modemix.files.maps.reading import MapReading
from modemix.files.maps.writing import write_map
from modemix.files.notes import note
from modemix.grids import Grid, Healpix, takes_nside
from modemix.observe.empty import EMPTY
from modemix.observe.interface import Skies, Split, grid_of, whole_maps
from modemix.observe.kind import Setup
from modemix.observe.placeholders import fill, find_placeholders
from modemix.observe.users import Affine
from modemix.settings import FilePattern
from modemix.spectra import Array

MANIFEST_FORMAT = "modemix-manifest"
#: A manifest of CAR maps has the next version, since its entries have a shape and no nside.
MANIFEST_VERSION = 1
_KEY = "observer.template"


class MapsKind(Affine, MapReading):
    """Maps that you make yourself, from the skies of `modemix export`."""

    kind: Literal["maps"]
    template: FilePattern
    """Where they are, with `{receiver}`, `{sky}` and perhaps `{split}`."""

    reads_exports: ClassVar[bool] = True
    file_keys: ClassVar[set[str]] = {"template"}

    @model_validator(mode="after")
    def _names_splits(self) -> Self:
        self.require_split_in("template", self.template)
        return self

    def observer(self, setup: Setup) -> "ReturnedMaps":
        return ReturnedMaps(
            self.template, setup.receiver, split=setup.split, frame=setup.frame, reading=self
        )


class Entry(TypedDict):
    """One map to re-observe. Both paths are absolute."""

    sky: str
    receiver: str
    nside: NotRequired[int]
    shape: NotRequired[list[int]]
    input: str
    output: str
    split: NotRequired[Split]


class ReturnedMaps:
    """Maps that were re-observed elsewhere, found by a file name with {sky} and {receiver}."""

    def __init__(
        self,
        template: str,
        receiver: str,
        *,
        split: Split | None = None,
        frame: str = "C",
        reading: MapReading | None = None,
    ) -> None:
        if "sky" not in find_placeholders(template, ("sky", "receiver", "split"), _KEY):
            raise InputError(
                f"{_KEY}: {template!r} has no {{sky}}, so all maps would have one name. "
                "Write something like observed/{receiver}/{sky}.fits."
            )
        self.template, self.receiver, self.split = template, receiver, split
        self.files: list[Path] = []
        self.read = partial(read_observed, frame=frame, reading=reading)

    def path(self, name: str) -> Path:
        """Where the re-observed sky `name` is expected."""
        path = Path(
            fill(self.template, {"sky": name, "receiver": self.receiver, "split": self.split})
        )
        return path.expanduser() if self.template.startswith("~/") else path

    def missing(self, names: Iterable[str]) -> list[Path]:
        """The paths of those skies that have not come back."""
        return [path for path in map(self.path, names) if not path.is_file()]

    def observe(self, skies: Skies, pixels: Array) -> Array:
        if missing := self.missing(skies.names):
            raise InputError(
                f"{_KEY}: {len(missing)} of {len(skies.names)} maps are missing, such as "
                f"{missing[0]}. Re-observe the skies that `modemix export` writes."
            )
        observed = np.empty((len(pixels), 3, len(skies.names)), dtype=np.float32)
        for index, name in enumerate(skies.names):
            path = self.path(name)
            observed[:, :, index] = self.read(path, grid_of(skies), pixels, blank=name == EMPTY)
        return observed


@takes_nside
def read_observed(
    path: Path,
    grid: Grid,
    pixels: Array,
    *,
    blank: bool = False,
    frame: str = "C",
    reading: MapReading | None = None,
    is_sky: bool = False,
) -> Array:
    """One re-observed map on `pixels`: (len(pixels), 3). `blank` says that its sky was zero.

    Its numbers are in μK, as its input's were, unless `reading` gives other units. A file that
    `is_sky` is such an input, and may hold temperature alone.
    """
    if not path.stat().st_size:
        raise InputError(f"{path}: the file is empty. Write the re-observed map to it.")
    reading = reading or MapReading()
    sky = reading.load(path, strict=True)
    values = sky.in_microkelvin(reading.units) if reading.units else sky.values
    values = on_grid(path, values, sky.grid, grid, "Make all maps at the config's nside.")
    # Writers state C by default, so only another frame tells anything.
    if sky.frame not in (None, "C", frame):
        raise InputError(
            f"{path}: its frame is {sky.frame}, but its input's is {frame}. Make the map in the "
            "frame of its input, which the config's frame sets."
        )
    if sky.nan_count:
        raise InputError(
            f"{path}: {sky.nan_count} values are NaN. "
            "Set pixels that were not observed to 0 or UNSEEN."
        )
    # Many mapmakers write UNSEEN wherever the map is zero.
    is_empty = not (sky.seen.any() or sky.values.any())
    if is_empty and not blank:
        raise InputError(f"{path}: the map is empty, with every pixel unseen. Check the pipeline.")
    if not (sky.polarized or is_empty or is_sky):
        raise InputError(f"{path}: the map has no polarization. Write the columns I, Q and U.")
    if not reading.units and (unit := sky.other_unit or sky.unit) not in (None, "uK"):
        note.assumed(
            "%s: its header says %s, but its numbers are taken to be in its input's unit. "
            "Set units to convert them.",
            *(path, unit),
            usual=True,
        )
    if sky.frame == "C" != frame:
        note.assumed(
            "%s: its header says C, but it is taken to be in its input's frame", path, usual=True
        )
    return values[:, pixels].T


def export_sky(
    name: str,
    sky: Array,
    receiver: str,
    source: Path,
    target: Path,
    *,
    frame: str = "C",
    grid: Grid | None = None,
) -> Entry:
    """Write one of `whole_maps` to `source`, for a pipeline to re-observe into `target`."""
    write_map(source, sky, dtype=np.float32, frame=frame, grid=grid)
    entry = Entry(
        sky=name, receiver=receiver, input=str(source.absolute()), output=str(target.absolute())
    )
    if sky.ndim > 2:
        entry["shape"] = list(sky.shape)
    else:
        entry["nside"] = Healpix.with_pixels(sky.shape[1])
    return entry


def for_split(entry: Entry, split: Split | None, target: Path) -> Entry:
    """The entry for one split's map of a sky. With no split, it stays as it is."""
    if split is None:
        return entry
    return Entry(**entry | {"output": str(target.absolute()), "split": split})


def export_skies(
    skies: Skies,
    receiver: str,
    folder: Path,
    template: str,
    *,
    frame: str = "C",
    splits: Sequence[Split] = (),
) -> list[Entry]:
    """Write each sky to folder/receiver/<sky>.fits, and say where `template` expects it back."""
    if "/" in receiver or receiver in ("", ".", ".."):
        raise InputError(f"receivers: {receiver!r} cannot name a folder. Rename the receiver.")
    returned = [ReturnedMaps(template, receiver, split=split) for split in splits or [None]]  # type: ignore[list-item]
    entries = []
    for which, maps in whole_maps(skies):
        for name, sky in zip(skies.names[which], maps, strict=True):
            source, target = Path(folder) / receiver / f"{name}.fits", returned[0].path(name)
            if source.resolve() == target.resolve():
                raise InputError(
                    f"{_KEY}: it names the exported skies themselves, such as {source}. "
                    "Give the re-observed maps another folder."
                )
            entry = export_sky(
                name, sky, receiver, source, target, frame=frame, grid=grid_of(skies)
            )
            entries += [for_split(entry, one.split, one.path(name)) for one in returned]
    return entries


def write_manifest(path: str | Path, entries: Sequence[Entry]) -> None:
    """Write the list of maps to re-observe, as JSON. docs/formats.md describes it."""
    version = MANIFEST_VERSION + any("shape" in entry for entry in entries)
    manifest = {"format": MANIFEST_FORMAT, "version": version, "maps": list(entries)}
    write_text(path, json.dumps(manifest, indent=1) + "\n")
