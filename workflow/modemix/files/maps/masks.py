"""Weight maps: from a file, or from a box on the sky."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ducc0.healpix import Healpix_Base, vec2ang

from modemix.errors import InputError
from modemix.files.limits import MAX_NSIDE
from modemix.files.maps.frames import FRAME_NAMES, frame_rotation, known_frame
from modemix.files.maps.loader import ColumnSetting, Loaded, MapSource
from modemix.files.maps.placing import on_grid, require_frame
from modemix.files.maps.sentinels import unseen_weights
from modemix.files.notes import note
from modemix.grids import Grid, takes_nside
from modemix.spectra import Array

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
    rings = grid.ring_geometry
    heights, starts = 90 - np.degrees(rings["theta"]), rings["ringstart"].astype(np.int64)
    near = np.flatnonzero((np.abs(heights - np.mean(dec)) <= np.ptp(dec) / 2 + 1) | (frame != "C"))
    first, stop = np.append(starts, grid.count)[[near[0], near[-1] + 1]] if len(near) else (0, 0)
    for pixels in (first + some for some in _chunks(stop - first)):
        colatitude, longitude = np.degrees(_equatorial_angles(grid, pixels, frame)).T
        mask[pixels] = (
            ((longitude - ra[0] + slack) % 360 <= width + 2 * slack)
            & (90 - colatitude >= min(dec) - slack)
            & (90 - colatitude <= max(dec) + slack)
        )
    box = f"the box ra {list(ra)}, dec {list(dec)}"
    if grid.nside and mask.any():
        return mask
    kept = mask * grid.in_map
    if not kept.any():
        raise InputError(
            f"mask: {box} holds no pixel centre at nside {grid}. Widen it, or raise nside."
            if grid.nside
            else f"mask: {box} holds no pixel of the geometry, which is {grid}. Move the box, or "
            "set mask: full_sky for the whole map."
        )
    if (lost := 1 - grid.sky_share(kept) / grid.sky_share(mask)) > 1e-9:
        note.left(
            "%s: %.2g%% of %s lies beyond the geometry, and is cut off", "mask", 100 * lost, box
        )
    return kept


def _equatorial_angles(grid: Grid, pixels: Array, frame: str) -> Array:
    if frame == "C":
        return grid.angles(pixels)
    return vec2ang(grid.directions(pixels) @ frame_rotation("C", frame))


@takes_nside
def read_mask(
    path: str | Path,
    grid: Grid,
    *,
    frame: str | None = "C",
    column: ColumnSetting | None = None,
    ordering: str | None = None,
    own_frame: str | None = None,
) -> Array:
    """Read a map of weights from a HEALPix or a CAR map.

    Parameters
    ----------
    path
        A full-sky or partial map of weights, at any nside. A CAR map must be on the grid's lattice.
    grid, frame
        The pixels to return. The frame is "C" (equatorial), "G" (Galactic) or "E" (ecliptic). If
        it is None, or the file states none, nothing is rotated.
    column
        The weights' name, or their number from 1 (PIXEL counts as a column). The default is the
        first column of values.
    ordering
        "ring" or "nested": what the file holds, whatever its header says.
    own_frame
        The frame of the file's pixels, whatever its header says.

    Returns
    -------
    numpy.ndarray
        Weights of 0 or more, of shape (npix,), in RING order. Unseen pixels weigh 0.
    """
    _check_nside(grid)
    target = frame and known_frame(path, frame)
    source = MapSource(path)
    chosen = [next(iter(source.columns.values()))] if column is None else source.pick(column)
    if len(chosen) != 1:
        raise InputError(f"{path}: a mask has one column. Set column to one of {source.listed()}.")
    if column is None and len(source.columns) > 1:
        note.assumed(
            "%s: of the columns %s, the first is taken as the weights. Set column otherwise.",
            *(path, source.listed()),
        )
    found = source.load(chosen, unseen_weights, ordering=ordering, frame=own_frame)
    weights = np.where(np.isnan(found.values[0]), 0, found.values[0])
    _clip_ringing(path, weights)
    if found.grid.nside and grid.nside:
        weights = _converted(found, weights, grid.nside, target)
    else:
        weights = on_grid(path, weights, found.grid, grid, "")
        require_frame(path, found.frame, target)
    if not weights.any():
        raise InputError(f"{path}: every weight is zero. Give a mask that keeps some sky.")
    note.taken(
        "%s: read the weights %s, above zero on %.4g%% of the sky",
        *(path, found.description, 100 * grid.sky_share(weights > 0)),
    )
    return weights


def _converted(found: Loaded, weights: Array, nside: int, frame: str | None) -> Array:
    """HEALPix weights, at any nside and in any frame."""
    path, own, rotation = found.path, found.grid.nside or nside, None
    if found.frame and frame and found.frame != frame:
        rotation, names = frame_rotation(found.frame, frame), FRAME_NAMES
        note.converted(
            "%s: the mask is rotated from %s to %s coordinates",
            path,
            names[found.frame],
            names[frame],
        )
    if own != nside:
        note.converted("%s: the mask is converted from nside %d to %d", path, own, nside)
    return (
        weights if rotation is None and own == nside else _resample(weights, own, nside, rotation)
    )


def _check_nside(grid: Grid) -> None:
    if grid.nside is not None and not 1 <= grid.nside <= MAX_NSIDE:
        raise InputError(f"nside is {grid}. Give a whole number from 1 to {MAX_NSIDE}.")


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
        note.converted(
            "%s: %d slightly negative weights, down to %.2g, are set to 0", path, count, low
        )
        weights[negative] = 0


def _chunks(count: int) -> Iterator[Array]:
    for start in range(0, count, _CHUNK):
        yield np.arange(start, min(start + _CHUNK, count))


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
