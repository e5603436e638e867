"""Weight maps: from a file, or from a box on the sky."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ducc0.healpix import Healpix_Base, ang2vec, vec2ang

from modemix.errors import InputError
from modemix.files.columns import list_columns, pick_column
from modemix.files.limits import MAX_NSIDE
from modemix.files.maps.any_map import open_map
from modemix.files.maps.healpix import known_frame
from modemix.files.maps.matching import require_grid
from modemix.files.maps.sentinels import unseen_weights
from modemix.files.stream import log
from modemix.grids import Car, Grid, Healpix, takes_nside
from modemix.spectra import Array

_FRAME_NAMES = {"C": "equatorial", "G": "Galactic", "E": "ecliptic"}
# Each frame's north pole and origin of longitude, as J2000 (RA, Dec) in degrees.
_AXES = {
    "C": ((0.0, 90.0), (0.0, 0.0)),
    "G": ((192.859481, 27.128251), (266.404996, -28.936172)),
    "E": ((270.0, 66.560721), (0.0, 0.0)),
}
_CHUNK = 2**16
# Smoothing in harmonic space rings below zero: at most this much of the largest weight in one
# pixel, and of the total weight in all.
_RINGING, _TOTAL_RINGING = 5e-3, 2e-2


@takes_nside
def box_mask(grid: Grid, ra: Sequence[float], dec: Sequence[float], *, frame: str = "C") -> Array:
    """Make the mask of a box in right ascension and declination.

    Parameters
    ----------
    grid
        The HEALPix nside, or a CAR geometry, beyond which the mask is 0.
    ra, dec
        Two limits each, in degrees (J2000). RA runs east from the first to the second, through 0
        if need be.
    frame
        The frame of the pixels: "C" (equatorial), "G" (Galactic) or "E" (ecliptic). The box is
        the same part of the sky in each.

    Returns
    -------
    numpy.ndarray
        Shape (npix,), in RING order: 1 where the pixel's centre is in the box, and 0 elsewhere.
    """
    _check_nside(grid)
    frame = known_frame("mask", frame)
    if len(ra) != 2 or not all(map(math.isfinite, ra)) or ra[0] == ra[1]:
        raise InputError(f"mask: ra is {list(ra)}. Give two different angles in degrees.")
    if len(dec) != 2 or not -90 <= min(dec) < max(dec) <= 90:
        raise InputError(f"mask: dec is {list(dec)}. Give two different angles from -90 to 90.")
    width = 360 if ra[1] - ra[0] >= 360 else (ra[1] - ra[0]) % 360 or 360
    mask = np.zeros(grid.count)
    # Rounding must not decide for the many pixel centres that lie exactly on a round angle.
    slack = 1e-9
    for pixels in _chunks(len(mask)):
        colatitude, longitude = np.degrees(_equatorial_angles(grid, pixels, frame)).T
        mask[pixels] = (
            ((longitude - ra[0] + slack) % 360 <= width + 2 * slack)
            & (90 - colatitude >= min(dec) - slack)
            & (90 - colatitude <= max(dec) + slack)
        )
    box = f"the box ra {list(ra)}, dec {list(dec)}"
    if isinstance(grid, Car):
        return _within_map(mask, grid, box)
    if not mask.any():
        raise InputError(
            f"mask: {box} holds no pixel centre at nside {grid}. Widen it, or raise nside."
        )
    return mask


def _equatorial_angles(grid: Grid, pixels: Array, frame: str) -> Array:
    if isinstance(grid, Car):
        angles = grid.angles(pixels)
        return angles if frame == "C" else vec2ang(ang2vec(angles) @ _axes(frame))
    base = Healpix_Base(grid, "RING")
    return base.pix2ang(pixels) if frame == "C" else vec2ang(base.pix2vec(pixels) @ _axes(frame))


def _within_map(mask: Array, grid: Car, box: str) -> Array:
    kept, numbers = np.zeros_like(mask), grid.numbers
    kept[numbers] = mask[numbers]
    if not kept.any():
        raise InputError(
            f"mask: {box} holds no pixel of the geometry, which is {grid}. Move the box, or set "
            "mask: full_sky for the whole map."
        )
    if (lost := 1 - grid.sky_share(kept) / grid.sky_share(mask)) > 1e-9:
        log.warning("mask: %.2g%% of %s lies beyond the geometry, and is cut off", 100 * lost, box)
    return kept


@takes_nside
def read_mask(
    path: str | Path,
    grid: Grid,
    *,
    frame: str | None = "C",
    column: str | int | None = None,
    ordering: str | None = None,
) -> Array:
    """Read a map of weights from a HEALPix or a CAR FITS file.

    Parameters
    ----------
    path
        A full-sky or partial map of weights, at any nside. A CAR map must be on the `grid`.
    grid, frame
        The pixels to return. The frame is "C" (equatorial), "G" (Galactic) or "E" (ecliptic). If
        it is None, or the file states none, nothing is rotated.
    column
        The weights' name, or their number from 1 (PIXEL counts as a column). The default is the
        first column of values.
    ordering
        "ring" or "nested": what the file holds, whatever its header says.

    Returns
    -------
    numpy.ndarray
        Weights of 0 or more, of shape (npix,), in RING order. Unseen pixels weigh 0.
    """
    _check_nside(grid)
    target = frame and known_frame(path, frame)
    table = open_map(path)
    require_grid(path, table.grid, grid, None)
    index = _weight_column(path, table.columns, column)
    ordering = table.ordering(ordering)
    (weights,), _ = table.read_and_count([index], ordering, unseen_weights)
    weights[np.isnan(weights)] = 0
    _clip_ringing(path, weights)
    rotation = None
    if table.frame and target and table.frame != target:
        rotation = frame_rotation(table.frame, target)
        names = _FRAME_NAMES[table.frame], _FRAME_NAMES[target]
        if isinstance(grid, Car):
            raise InputError(
                f"{path}: its axes are {names[0]}, and the geometry's are {names[1]}. Rotate it "
                "onto that grid."
            )
        log.warning("%s: the mask is rotated from %s to %s coordinates", path, *names)
    if isinstance(grid, Healpix) and isinstance(table.grid, Healpix):
        if table.grid != grid:
            log.warning("%s: the mask is converted from nside %d to %d", path, table.grid, grid)
        if rotation is not None or table.grid != grid:
            weights = _resample(weights, table.grid, grid, rotation)
    if not weights.any():
        raise InputError(f"{path}: every weight is zero. Give a mask that keeps some sky.")
    log.info(
        "%s: read the weights %s at %s, %s, frame %s, above zero on %.4g%% of the sky",
        *(
            path,
            table.columns[index],
            table.grid.description,
            ordering,
            table.frame or "not stated",
        ),
        100 * grid.sky_share(weights > 0),
    )
    return weights


def _check_nside(grid: Grid) -> None:
    if isinstance(grid, Healpix) and not 1 <= grid <= MAX_NSIDE:
        raise InputError(f"nside is {grid}. Give a whole number from 1 to {MAX_NSIDE}.")


def _weight_column(path: str | Path, columns: dict[int, str], wanted: str | int | None) -> int:
    if wanted is not None:
        return pick_column(path, "column", wanted, columns)
    if len(columns) > 1:
        log.warning(
            "%s: of the columns %s, the first is taken as the weights. Set column otherwise.",
            *(path, list_columns(columns)),
        )
    return next(iter(columns))


def _clip_ringing(path: str | Path, weights: Array) -> None:
    """Set the slightly negative weights that smoothing leaves to 0, and refuse any others."""
    negative, low, high = weights < 0, weights.min(), weights.max()
    if (
        np.isinf(weights).any()
        or -low > _RINGING * high
        or -weights[negative].sum() > _TOTAL_RINGING * weights.sum()
    ):
        raise InputError(
            f"{path}: {np.count_nonzero(negative | np.isinf(weights))} weights are negative or "
            f"infinite (they span {low:.3g} to {high:.3g}). Give a mask with finite weights of "
            "0 or more: if smoothing left these, set them to 0."
        )
    if negative.any():
        count = np.count_nonzero(negative)
        log.warning(
            "%s: %d slightly negative weights, down to %.2g, are set to 0", path, count, low
        )
        weights[negative] = 0


def _chunks(count: int) -> Iterator[Array]:
    for start in range(0, count, _CHUNK):
        yield np.arange(start, min(start + _CHUNK, count))


def frame_rotation(source: str, target: str) -> Array:
    """The matrix that takes directions in one frame (C, G or E) to those in another."""
    return _axes(target) @ _axes(source).T


def _axes(frame: str) -> Array:
    """The rows x, y and z of a frame, in equatorial coordinates."""
    ra, dec = np.radians(_AXES[frame]).T
    z, x = np.transpose([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    return np.array([x, np.cross(z, x), z])


def _resample(weights: Array, nside_in: int, nside: int, rotation: Array | None) -> Array:
    """Average the weights over subpixels of each new pixel, which keeps them at 0 or more."""
    split = math.ceil(nside_in / nside * (1 if rotation is None else 2))
    old, new, fine = (Healpix_Base(n, "RING") for n in (nside_in, nside, nside * split))
    total = np.zeros(new.npix())
    for pixels in _chunks(fine.npix()):
        directions = fine.pix2vec(pixels)
        parents = new.vec2pix(directions)
        sources = old.vec2pix(directions if rotation is None else directions @ rotation)
        first = parents.min()
        sums = np.bincount(parents - first, weights[sources])
        total[first : first + len(sums)] += sums
    return total / split**2
