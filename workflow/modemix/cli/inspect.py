"""`modemix inspect`: how a file is read."""

import logging
import re
import sys
import zipfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from modemix.cli.arguments import add_command, add_map_reading
from modemix.config import load_config
from modemix.errors import InputError
from modemix.files.fits import find_data
from modemix.files.maps.hdf5 import is_hdf5
from modemix.files.maps.loader import MapSource
from modemix.files.maps.masks import read_mask
from modemix.files.maps.names import could_be_sky
from modemix.files.maps.sky import load_map
from modemix.files.maps.weights import quantity_in_name, read_weight_map
from modemix.files.notes import collected, note
from modemix.files.stream import is_fits
from modemix.files.tables.bandpasses import read_bandpass
from modemix.files.tables.beams import beam_lmax, read_beam
from modemix.files.tables.bins import read_bin_edges
from modemix.files.tables.focal_planes import read_focal_plane
from modemix.files.tables.schedules import read_schedule
from modemix.files.tables.spectra import read_spectra
from modemix.sky.bandpass import Bandpass
from modemix.stages.prepare import checked_run

_HEADINGS = {"taken": "Taken", "converted": "Converted", "assumed": "Assumed", "left": "Left"}


def _sky(path: str, units: str | None = None, **reading: Any) -> None:
    load_map(path, **reading).in_microkelvin(units)


def _mask(path: str, frame: str | None = None, **reading: Any) -> None:
    read_mask(path, MapSource(path).tables[0].grid, frame=None, own_frame=frame, **reading)


def _weights(path: str, **reading: Any) -> None:
    grid = MapSource(path).tables[0].grid
    pixels = grid.all_pixels
    read_weight_map(path, grid, pixels[:: 1 + len(pixels) // 100_000], **reading)


def _spectra(path: str, columns: str | None = None, **reading: Any) -> None:
    read_spectra(path, columns=columns.split(",") if columns else None, **reading)


def _beam(path: str, **reading: Any) -> None:
    read_beam(path, beam_lmax(path), **reading)


def _bandpass(path: str, frequency: float | None = None, **reading: Any) -> None:
    band = Bandpass.measured(*read_bandpass(path, frequency, **reading), None)
    ends = band.frequencies[[0, -1]]
    note.taken("%s: it runs from %.4g to %.4g GHz, centred on %.4g", path, *ends, band.nominal)


def _schedule(path: str) -> None:
    found = read_schedule(path)
    note.taken(
        "%s: read %d scans of %.4g hours in all, from latitude %.2f and longitude %.2f",
        *(path, len(found.start), (found.stop - found.start).sum() / 3600),
        *(found.latitude, found.longitude),
    )


def _focal_plane(path: str) -> None:
    found = read_focal_plane(path)
    note.taken(
        "%s: read %d detectors on %d lines of sight, up to %.3g° from the boresight",
        *(path, len(found.radius), len(found.pairs), np.degrees(found.radius.max())),
    )


def _pointing(path: str) -> None:
    from modemix.observe.timestream.pointing_file import PointingFile
    from modemix.observe.timestream.scans.angles import require_radians

    (scan := PointingFile(path)).describe()
    try:
        require_radians(scan.observation(0, np.arange(1)), path, uses_ground=True)
    except InputError as error:
        note.left("%s: %s", path, str(error).removeprefix(f"{path}: "))


def _matrix(path: str, ordering: str | None = None) -> None:
    from modemix.observe.matrix import MatrixObserver

    with np.load(path) as archive:
        nside = round((int(archive["shape"][0]) / 36) ** 0.5)
    seen = len(MatrixObserver(path, nside, ordering or "nested").covered())
    note.taken(
        "%s: read a sparse matrix on I, Q and U of nside %d, for %d pixels", path, nside, seen
    )
    if not ordering:
        note.assumed("%s: its pixels are taken to be nested. Set ordering otherwise.", path)


def _config(path: str) -> None:
    # As in the workflow, an observer's module may be in the working folder.
    sys.path.append(str(Path.cwd()))
    checked_run(load_config(path), returned_maps=False)


class _Role(NamedTuple):
    title: str
    read: Callable[..., Any]
    settings: tuple[str, ...] = ()


_ROLES = {
    "sky": _Role("a sky", _sky, ("column", "ordering", "convention", "units", "frame")),
    "mask": _Role("a mask or hits", _mask, ("column", "ordering", "frame")),
    "weights": _Role(
        "a weight map", _weights, ("quantity", "column", "ordering", "convention", "units", "frame")
    ),
    "spectra": _Role("spectra", _spectra, ("columns", "quantity", "units")),
    "beam": _Role("a beam", _beam, ("column", "polarization_column", "quantity", "normalize")),
    "bins": _Role("bins", read_bin_edges),
    "bandpass": _Role(
        "a bandpass", _bandpass, ("frequency", "units", "response", "column", "extension")
    ),
    "schedule": _Role("a schedule", _schedule),
    "focal_plane": _Role("a focal plane", _focal_plane),
    "pointing": _Role("pointing", _pointing),
    "matrix": _Role("an observation matrix", _matrix, ("ordering",)),
    "config": _Role("a config, with every file that it names", _config),
}
_SETTINGS = {key for role in _ROLES.values() for key in role.settings}
#: What any table is tried as, after the roles that its name hints at.
_TABLES = ("spectra", "beam", "bins")
_HINTS = {
    "beam": r"beam|(?<![a-z])[bw]_?l(?![a-z])|window",
    "bins": r"bin(s|ning)|edges",
    "bandpass": r"band.?pass|pass.?band|rimo",
    "schedule": r"sched",
    "focal_plane": r"focal",
}


def _map_roles(path: str, source: MapSource) -> list[str]:
    labels = [column.label for column in source.columns.values()]
    if "mask" in Path(path).name.lower() or (len(labels) == 1 and "MASK" in labels[0].upper()):
        return ["mask", "sky"]
    if quantity_in_name(path) or not any(map(could_be_sky, labels)):
        return ["weights", "mask", "sky"]
    return ["sky", "weights", "mask"]


def _likely_roles(path: str) -> list[str]:
    """The first is what the file looks like."""
    name = Path(path).name.lower()
    if name.endswith((".yaml", ".yml", ".json")):
        return ["config"]
    if is_hdf5(path):
        import h5py

        with h5py.File(path, "r") as file:
            if "observations" in file:
                return ["pointing"]
        return _map_roles(path, MapSource(path))
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return ["matrix" if "shape.npy" in archive.namelist() else "bins"]
    if is_fits(path):
        first = find_data(path)
        if first.text("CONTENT").startswith("MODEMIX"):
            raise InputError(f"{path}: modemix wrote it. Use `modemix info`, or `modemix fit`.")
        if {"NSIDE", "PIXTYPE", "ORDERING", "CTYPE1"} & set(first.keywords):
            return _map_roles(path, MapSource(path))
    hinted = [role for role, pattern in _HINTS.items() if re.search(pattern, name)]
    return list(dict.fromkeys([*hinted, *_TABLES]))


def _describe(path: str, name: str, given: dict[str, Any]) -> list[str]:
    role, log = _ROLES[name], logging.getLogger("modemix")
    if unused := sorted(set(given) - set(role.settings)):
        raise InputError(
            f"--{unused[0]}: it has no meaning for {role.title}. Remove it, or set --as."
        )
    # Every note is printed below, in its place.
    before, log.disabled = log.disabled, True
    try:
        with collected() as notes:
            role.read(path, **given)
    finally:
        log.disabled = before
    lines = [f"{path}, read as {role.title}:"]
    for kind, heading in _HEADINGS.items():
        own = (one for one in notes if one.kind == kind)
        texts = dict.fromkeys(f"{one.path}: " * (one.path != path) + one.text for one in own)
        lines += [f"  {heading:11}{text}" for text in texts or ["nothing"] * (kind != "converted")]
    if role.settings:
        lines.append(
            f"  {'Settings':11}{', '.join(role.settings)}: in the config, or as flags here"
        )
    return lines


def inspect(arguments: Namespace) -> None:
    """Show how an input is read: what is taken, assumed and left, and the settings for each."""
    given = {key: value for key in _SETTINGS if (value := getattr(arguments, key)) is not None}
    roles = [arguments.role] if arguments.role else _likely_roles(arguments.file)
    refusals = []
    for role in roles:
        try:
            lines = _describe(arguments.file, role, given)
        except InputError as error:
            refusals.append(f"As {_ROLES[role].title} it is refused: {error}")
            # A map that is refused is not another kind of map.
            if role in (*_TABLES, *_HINTS):
                continue
            break
        others = " or --as ".join(one for one in roles if one != role)
        print(
            "\n".join(
                [*lines, *refusals, *[f"For another role, give --as {others}."] * bool(others)]
            )
        )
        return
    untried = ", ".join(one for one in _HINTS if one not in roles)
    more = [f"If it is another kind of table, give --as with one of {untried}."]
    raise InputError("\n".join(refusals + more * (len(refusals) > 1 and bool(untried))))


def register(commands: Any) -> None:
    parser = add_command(commands, inspect)
    parser.add_argument("file", help="a map, a table, pointing, or a config")
    parser.add_argument(
        "--as",
        dest="role",
        choices=list(_ROLES),
        help="its role, if not the one that it looks like",
    )
    add_map_reading(parser)
    parser.add_argument("--columns", help="of a table with no header, such as ell,TT,EE,BB,TE")
    parser.add_argument(
        "--quantity", help="such as dl for spectra, bl2 for a beam, cov for weights"
    )
    parser.add_argument("--polarization-column", help="of a beam")
    parser.add_argument("--normalize", action="store_const", const=True, help="a beam")
    parser.add_argument("--frequency", type=float, help="of a bandpass's receiver, in GHz")
    parser.add_argument("--response", choices=["radiance", "rj"], help="of a bandpass")
    parser.add_argument("--extension", help="of a bandpass in FITS")
