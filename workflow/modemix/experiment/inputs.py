"""The spectra, masks, beams and maps that sections of the config name, read and checked."""

from typing import Any

import numpy as np

from modemix.config import Config, parts
from modemix.errors import InputError
from modemix.files.maps.masks import box_mask, read_mask
from modemix.files.maps.weights import in_one_unit, read_weight_map
from modemix.files.tables.beams import beam_lmax, read_beam
from modemix.files.tables.theory import read_theory
from modemix.grids import Grid
from modemix.settings import FRAMES, Box
from modemix.sky import theory as built_in
from modemix.sky.beams import continued, gaussian_beam
from modemix.sky.skies import correlation
from modemix.spectra import LMIN, SPECTRA, Array, Spectra

# Rounding in a printed table may take a correlation this far past 1.
_ROUNDING = 1e-4


def whole_theory(source: parts.TheoryFile, length: int = 3001) -> Spectra:
    """As far as its file goes. A built-in one gets the `length`, if it reaches that."""
    if source.path == "dust":
        return built_in.dust(length - 1)
    if source.path == "lcdm":
        return built_in.lcdm(min(length - 1, built_in.LCDM_LMAX))
    return read_theory(**source.model_dump())


def theory(source: parts.TheoryFile, length: int, key: str) -> Spectra:
    """The first `length` multipoles of the spectra that the config's `key` names."""
    cl = whole_theory(source, length)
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
    options: dict[str, Any] = {"column": file.column, "ordering": file.ordering}
    return read_mask(file.path, grid, frame=FRAMES[frame], own_frame=file.frame, **options)


def beam(receiver: parts.Receiver, lmax: int, needed: int) -> Array:
    """B_ℓ, (2, lmax + 1). A file must reach `needed`, and is continued from where it ends."""
    if (file := receiver.beam_file) is None:
        return gaussian_beam(receiver.fwhm, lmax)
    last = max(min(lmax, beam_lmax(file.path)), min(lmax, needed))
    return continued(read_beam(lmax=last, **file.model_dump()), lmax)


def weight_maps(
    config: Config, band: str, split: int | str | None, pixels: Array
) -> dict[parts.Receiver, Array]:
    """The weights of a band's receivers on some `pixels`, (pixels, 3, 3), times their `weight`."""
    receivers, found = config.receivers_in(band), []
    for one in receivers:
        assert one.weight_map
        path = one.weight_map.file(one.name, split)
        reading = one.weight_map.settings_without({"path"}) | {"in_frame": FRAMES[config.frame]}
        found.append((path, read_weight_map(path, config.grid, pixels, **reading)))
    return {one: one.weight * own for one, own in zip(receivers, in_one_unit(found), strict=True)}
