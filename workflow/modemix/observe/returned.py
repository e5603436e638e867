"""Skies that leave as FITS maps with a manifest, and come back re-observed."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import ClassVar, Literal, TypedDict

import numpy as np

from modemix.errors import InputError
from modemix.files.atomic import write_text
from modemix.files.maps import load_map, write_map
from modemix.files.parsing.fits import open_data
from modemix.files.parsing.healpix import open_pixels
from modemix.files.parsing.limits import MAX_MAP_BYTES
from modemix.observe.interface import Skies, whole_maps
from modemix.observe.kind import ObserverKind, Setup
from modemix.observe.placeholders import fill, find_placeholders
from modemix.sky.pixels import nside_of
from modemix.spectra import Array

MANIFEST_FORMAT = "modemix-manifest"
MANIFEST_VERSION = 1
_KEY = "observer.template"


class MapsKind(ObserverKind):
    kind: Literal["maps"]
    template: str

    reads_exports: ClassVar[bool] = True
    file_keys: ClassVar[set[str]] = {"template"}

    def observer(self, setup: Setup) -> "ReturnedMaps":
        return ReturnedMaps(self.template, setup.receiver)


class Entry(TypedDict):
    """One map to re-observe. Both paths are absolute."""

    sky: str
    receiver: str
    nside: int
    input: str
    output: str


class ReturnedMaps:
    """Maps that were re-observed elsewhere, found by a file name with {sky} and {receiver}."""

    def __init__(self, template: str, receiver: str) -> None:
        if "sky" not in find_placeholders(template, ("sky", "receiver"), _KEY):
            raise InputError(
                f"{_KEY}: {template!r} has no {{sky}}, so all maps would have one name. "
                "Write something like observed/{receiver}/{sky}.fits."
            )
        self.template, self.receiver = template, receiver
        self.files: list[Path] = []

    def path(self, name: str) -> Path:
        """Where the re-observed sky `name` is expected."""
        path = Path(fill(self.template, {"sky": name, "receiver": self.receiver}))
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
            observed[:, :, index] = read_observed(self.path(name), skies.nside, pixels)
        return observed


def read_observed(path: Path, nside: int, pixels: Array, *, blank: bool = False) -> Array:
    """One re-observed map on `pixels`: (len(pixels), 3). `blank` says that its sky was zero."""
    if not path.stat().st_size:
        raise InputError(f"{path}: the file is empty. Write the re-observed map to it.")
    sky = load_map(path, strict=True)
    if sky.nside != nside:
        raise InputError(
            f"{path}: nside is {sky.nside} but the config has nside: {nside}. "
            "Make the map at the nside of its input."
        )
    if not sky.polarized:
        raise InputError(f"{path}: the map has no polarization. Write the columns I, Q and U.")
    if not sky.seen.all() and (count := _count_nan(path)):
        raise InputError(
            f"{path}: {count} values are NaN. Set pixels that were not observed to 0 or UNSEEN."
        )
    # Many mapmakers write UNSEEN wherever the map is zero.
    if not (blank or sky.seen.any() or sky.values.any()):
        raise InputError(f"{path}: the map is empty, with every pixel unseen. Check the pipeline.")
    return sky.values[:, pixels].T


def _count_nan(path: Path) -> int:
    """`load_map` takes NaN as unseen, but from a pipeline it may as well be a failed solve."""
    table = open_pixels(path)
    with open_data(table.extension, limit=MAX_MAP_BYTES) as data:
        return sum(int(np.isnan(data.field(column)).sum()) for column in list(table.columns)[:3])


def export_sky(name: str, sky: Array, receiver: str, source: Path, target: Path) -> Entry:
    """Write one sky (3, npix) to `source`, for a pipeline to re-observe into `target`."""
    write_map(source, sky, dtype=np.float32)
    return Entry(
        sky=name,
        receiver=receiver,
        nside=nside_of(sky.shape[1]),
        input=str(source.absolute()),
        output=str(target.absolute()),
    )


def export_skies(skies: Skies, receiver: str, folder: Path, template: str) -> list[Entry]:
    """Write each sky to folder/receiver/<sky>.fits, and say where `template` expects it back."""
    if "/" in receiver or receiver in ("", ".", ".."):
        raise InputError(f"receivers: {receiver!r} cannot name a folder. Rename the receiver.")
    returned, entries = ReturnedMaps(template, receiver), []
    for which, maps in whole_maps(skies):
        for name, sky in zip(skies.names[which], maps, strict=True):
            source, target = Path(folder) / receiver / f"{name}.fits", returned.path(name)
            if source.resolve() == target.resolve():
                raise InputError(
                    f"{_KEY}: it names the exported skies themselves, such as {source}. "
                    "Give the re-observed maps another folder."
                )
            entries.append(export_sky(name, sky, receiver, source, target))
    return entries


def write_manifest(path: str | Path, entries: Sequence[Entry]) -> None:
    """Write the list of maps to re-observe, as JSON. docs/observers.md describes it."""
    manifest = {"format": MANIFEST_FORMAT, "version": MANIFEST_VERSION, "maps": list(entries)}
    write_text(path, json.dumps(manifest, indent=1) + "\n")
