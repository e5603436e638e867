"""CAR maps in FITS images, as pixell writes them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.files.fits import Extension
from modemix.files.limits import MAX_COLUMNS, check_memory
from modemix.files.maps.sentinels import unseen_sky
from modemix.grids import Car
from modemix.grids.car import SLACK
from modemix.spectra import Array

_AXES = {"C": ("RA", "DEC"), "G": ("GLON", "GLAT"), "E": ("ELON", "ELAT")}
_STOKES_CODES = {1: "I", 2: "Q", 3: "U", 4: "V"}
_PLAIN_AXES = ("", "LINEAR", "PIXEL", "COMP", "COMPONENT", "POL")
_REPROJECT = "Project it onto a part of pixell's enmap.fullsky_geometry."


def header_of(grid: Car, frame: str) -> dict[str, Any]:
    """The cards that describe a grid in a frame: C, G or E."""
    cards: dict[str, Any] = {}
    for axis, name in enumerate(_AXES[frame]):
        own = {"NAXIS": grid.shape[1 - axis], "CTYPE": f"{name:-<5}CAR", "CUNIT": "deg"}
        own |= {"CDELT": grid.cdelt[axis], "CRPIX": grid.crpix[axis], "CRVAL": grid.crval[axis]}
        cards |= {f"{key}{axis + 1}": value for key, value in own.items()}
    return cards


def _frame(where: str | Path, cards: Mapping[str, Any]) -> str:
    types = [str(cards.get(f"CTYPE{axis}", "")).strip().upper() for axis in (1, 2)]
    if (projection := types[0][5:]) != "CAR" or types[1][5:] != "CAR":
        raise InputError(
            f"{where}: its projection is {projection or 'not stated'} ({', '.join(types)}), and "
            f"only CAR and HEALPix maps can be used. {_REPROJECT}"
        )
    for frame, names in _AXES.items():
        if names == tuple(one[:4].rstrip("-") for one in types):
            return frame
    raise InputError(
        f"{where}: its axes are {' and '.join(types)}. Give a map with RA, GLON or ELON along x, "
        "and the latitude along y."
    )


def _number(where: str | Path, cards: Mapping[str, Any], key: str, default: float | None) -> float:
    value = cards.get(key, default)
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{where}: {key} is {cards.get(key, 'missing')}. Write a number there.")
    return float(value)


def grid_in(where: str | Path, cards: Mapping[str, Any]) -> tuple[Car, str]:
    """The grid and the frame that a header's cards describe. `where` is what messages call it."""
    frame = _frame(where, cards)

    def pair(key: str, default: float | None) -> tuple[float, float]:
        x, y = (_number(where, cards, key.replace("#", axis), default) for axis in "12")
        return x, y

    by_matrix = "CD1_1" in cards and "PC1_1" not in cards
    steps = (
        pair("CD#_#", None) if by_matrix else np.multiply(pair("CDELT#", None), pair("PC#_#", 1))
    )
    turns = ("PC1_2", "PC2_1", "CD1_2", "CD2_1", "CROTA2", "CRVAL2", "LONPOLE", "PV1_1", "PV1_2")
    for key in (key for key in turns if abs(_number(where, cards, key, 0)) > 1e-10):
        raise InputError(
            f"{where}: {key} is {cards[key]}, so its rows are not rings of one latitude. "
            f"{_REPROJECT}"
        )
    if _number(where, cards, "LATPOLE", 90) < 0:
        raise InputError(f"{where}: LATPOLE is negative, which turns the map over. {_REPROJECT}")
    for key in ("CUNIT1", "CUNIT2"):
        if not str(cards.get(key) or "deg").strip().lower().startswith("deg"):
            raise InputError(f"{where}: {key} is {cards[key]}. Write the header in degrees.")
    nx, ny = map(int, pair("ZNAXIS#" if cards.get("ZIMAGE") else "NAXIS#", None))
    if min(nx, ny) < 2 or not all(1e-4 < abs(step) <= 45 for step in steps):
        raise InputError(
            f"{where}: it has {ny} × {nx} pixels of {abs(steps[1]):g}° × {abs(steps[0]):g}°. Give "
            "a map with several rows and columns, and with steps of at most 45°."
        )
    grid = Car((ny, nx), (float(steps[0]), float(steps[1])), pair("CRPIX#", 0), pair("CRVAL#", 0))
    _require_rings(where, grid)
    return grid, frame


def _require_rings(where: str | Path, grid: Car) -> None:
    across, up = map(abs, grid.cdelt)
    if max(abs(360 / across - grid.columns), abs(180 / up - grid.steps)) > SLACK:
        problem = f"pixels of {60 * up:.6g}′ × {60 * across:.6g}′ do not divide the sphere evenly"
    elif abs(grid.from_pole - round(2 * grid.from_pole) / 2) > SLACK:
        problem = (
            f"its rows lie {grid.from_pole % 1:.2f} of a step from the pole, so they are neither "
            "Fejér rings (0.5) nor Clenshaw–Curtis rings (0)"
        )
    elif grid.own_rings.start < 0 or grid.own_rings.stop > grid.rings:
        problem = "its rows go beyond a pole"
    elif grid.shape[1] > grid.columns:
        problem = f"its {grid.shape[1]} columns go more than once around the sphere"
    else:
        return
    raise InputError(f"{where}: {problem}. {_REPROJECT}")


@dataclass(frozen=True)
class CarImage:
    """As `PixelTable`, for an image. Its columns are its planes, in the order of the file."""

    extension: Extension
    grid: Car
    frame: str
    planes: tuple[int, ...]  #: its shape before (ny, nx)

    def _axes(self) -> list[tuple[int, str, int]]:
        """The number, type and length of each axis beyond the sky's two, the slowest first."""
        numbered = zip(range(len(self.planes) + 2, 2, -1), self.planes, strict=True)
        return [(axis, self.extension.text(f"CTYPE{axis}"), size) for axis, size in numbered]

    @property
    def has_stokes_axis(self) -> bool:
        return any(kind == "STOKES" for _, kind, _ in self._axes())

    @property
    def width(self) -> int:
        return math.prod(self.planes)

    def _labels(self, axis: int, kind: str, size: int) -> list[str]:
        if kind != "STOKES":
            is_plain = size == 1 or kind in _PLAIN_AXES
            return [""] * size if is_plain else [f"{kind} {index + 1} " for index in range(size)]
        path, cards = self.extension.path, self.extension.keywords
        first, step, at = (
            _number(path, cards, f"{k}{axis}", 1) for k in ("CRVAL", "CDELT", "CRPIX")
        )
        codes = (round(first + step * (index + 1 - at)) for index in range(size))
        return [_STOKES_CODES.get(code, f"STOKES {code} ") for code in codes]

    @cached_property
    def columns(self) -> dict[int, str]:
        """Axes that have a type give them names, such as Q, or QU for weights, or FREQ 2 Q."""
        labels = (self._labels(*axis) for axis in self._axes())
        return dict(enumerate("".join(parts).strip() for parts in product(*labels)))

    def ordering(self, setting: str | None) -> str:
        if setting is not None:
            raise InputError(
                f"{self.extension.path}: ordering is set, but this is a CAR map, whose header "
                "gives the order of its pixels. Remove that setting."
            )
        return "an image"

    def read_and_count(
        self,
        columns: Sequence[int],
        ordering: str,
        unseen: Callable[[str | Path, Array], Array] = unseen_sky,
    ) -> tuple[Array, int]:
        """(len(columns), the sphere's pixels), NaN where there is no value, and the file's NaNs."""
        extension, grid = self.extension, self.grid
        check_memory(extension.path, extension.size + 8 * grid.count * (len(columns) + 3))
        with extension.open() as data:
            stored = data.reshape(-1, math.prod(grid.shape))[list(columns)].astype(np.float64)
        nan_count, numbers = int(np.count_nonzero(np.isnan(stored))), grid.numbers.ravel()
        maps = np.full((len(columns), grid.count), np.nan)
        for whole, values in zip(maps, stored, strict=True):
            values[unseen(extension.path, values) & ~np.isinf(values)] = np.nan
            whole[numbers] = values
        return maps, nan_count


def is_projected(extension: Extension) -> bool:
    """Whether it is an image that says where on the sky it lies."""
    return not extension.is_table and "CTYPE1" in extension.keywords


def car_image(extension: Extension) -> CarImage:
    """Check from the header alone that an image is a CAR map."""
    cards, key = extension.keywords, "ZNAXIS" if extension.keywords.get("ZIMAGE") else "NAXIS"
    grid, frame = grid_in(extension.path, cards)
    planes = tuple(int(cards[f"{key}{axis}"]) for axis in range(int(cards[key]), 2, -1)) or (1,)
    if math.prod(planes) > MAX_COLUMNS:
        raise InputError(
            f"{extension.path}: more than the limit of {MAX_COLUMNS} maps. Keep those in use."
        )
    return CarImage(extension, grid, frame, planes)
