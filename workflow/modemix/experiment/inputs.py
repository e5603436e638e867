"""The spectra, masks, beams and maps that sections of the config name, read and checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from modemix.config import parts
from modemix.errors import InputError
from modemix.files.maps.masks import box_mask, read_mask
from modemix.files.maps.matching import require_grid
from modemix.files.maps.sky import SkyMap
from modemix.files.maps.weights import read_weight_map
from modemix.files.tables.beams import beam_lmax, read_beam
from modemix.files.tables.theory import read_theory
from modemix.grids import Grid
from modemix.settings import FRAMES, Box, frame_name
from modemix.sky import theory as built_in
from modemix.sky.beams import continued, gaussian_beam
from modemix.sky.skies import correlation
from modemix.spectra import LMIN, SPECTRA, Array, Spectra

# Rounding in a printed table may take a correlation this far past 1.
_ROUNDING = 1e-4


def theory(source: parts.TheoryFile, length: int, key: str) -> Spectra:
    """The first `length` multipoles of the spectra that the config's `key` names."""
    if source.path == "dust":
        return built_in.dust(length - 1)
    cl = built_in.lcdm() if source.path == "lcdm" else read_theory(**source.model_dump())
    if cl.shape[1] < length:
        raise InputError(
            f"{key}: {source.path} ends at ℓ = {cl.shape[1] - 1}, but ℓ = {length - 1} is needed. "
            "Give a longer table."
        )
    return np.where(np.arange(length) < LMIN, 0, cl[:, :length])


def sky_theory(source: parts.TheoryFile, length: int, key: str) -> Spectra:
    """As `theory`, for spectra that skies are drawn from."""
    cl = theory(source, length, key)
    bad = (np.linalg.eigvalsh(correlation(cl)[1])[:, 0] < -_ROUNDING) | (cl[:3] < 0).any(axis=0)
    if bad.any():
        raise InputError(
            f"{key}: no sky has the spectra of {source.path} at ℓ = {bad.argmax()}: a power is "
            f"negative or a correlation exceeds 1. Check that the columns are read as {SPECTRA}."
        )
    return cl


def mask_weights(mask: Box | str | parts.MapFile, grid: Grid, frame: str) -> Array:
    """The weights (npix,) of a box, a file or the full sky, on the pixels of `frame`."""
    if mask == "full_sky":
        return grid.in_map.astype(np.float64)
    if isinstance(mask, Box):
        return box_mask(grid, mask.ra, mask.dec, frame=FRAMES[frame])
    file = parts.as_map_file(mask)
    if isinstance(file.column, list):
        raise InputError(f"{file.path}: a mask has one column. Set column to its name or number.")
    options: dict[str, Any] = {"column": file.column, "ordering": file.ordering}
    return read_mask(file.path, grid, frame=FRAMES[frame], **options)


def beam(receiver: parts.Receiver, lmax: int, needed: int) -> Array:
    """B_ℓ, (2, lmax + 1). A file must reach `needed`, and is continued from where it ends."""
    if (file := receiver.beam_file) is None:
        return gaussian_beam(receiver.fwhm, lmax)
    last = max(min(lmax, beam_lmax(file.path)), min(lmax, needed))
    return continued(read_beam(lmax=last, **file.model_dump()), lmax)


def in_microkelvin(sky: SkyMap, units: str | None, grid: Grid, frame: str) -> Array:
    """A user's map, (3, npix), if it has the config's `grid` and `frame`."""
    require_grid(sky.path, sky.grid, grid, f"Set nside: {sky.grid}, or give a map of nside {grid}.")
    if sky.frame and sky.frame != FRAMES[frame]:
        raise InputError(
            f"{sky.path}: its frame is {frame_name(sky.frame)}, but the config has frame: {frame}. "
            "Rotate the map, or change frame."
        )
    return sky.in_microkelvin(units)


def weight_maps(
    receivers: Sequence[parts.Receiver], split: int | str | None, grid: Grid, pixels: Array
) -> list[Array]:
    """Each receiver's weights on some `pixels`, (pixels, 3, 3), times its `weight`."""
    normals, are_hits = [], {}
    for one in receivers:
        assert one.weight_map
        path, reading = (
            one.weight_map.file(one.name, split),
            one.weight_map.settings_without({"path"}),
        )
        normal, is_hits = read_weight_map(path, grid, pixels, **reading)
        normals.append(one.weight * normal)
        are_hits[is_hits] = path
    if len(are_hits) > 1:
        raise InputError(
            f"{are_hits[True]}: it holds hits, which cannot be added to the weights in "
            f"{are_hits[False]}. Give all of a band's receivers the same kind of file."
        )
    return normals
