"""Another instrument's maps of the plain sky, on the config's pixels and in its frame.

Such a map is taken to a_ℓm, freed of its own pixel window, and drawn as the matrices' skies are.
So they describe it, once its receiver's beam ends where the map does.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from modemix.config import Config
from modemix.config.parts import MapFile
from modemix.errors import InputError
from modemix.experiment.aliasing import aliased_ranges
from modemix.experiment.experiment import Experiment
from modemix.files.maps.frames import frame_rotation
from modemix.files.maps.sky import SkyMap
from modemix.files.notes import note
from modemix.settings import FRAMES, frame_name
from modemix.sky.beams import mean_pixel_window
from modemix.sky.multipoles import Multipoles
from modemix.sky.resample import rotated_alm
from modemix.sky.skies import DrawnSkies, Draws
from modemix.spectra import LMIN, MIXED, Array, ratio_or


def is_foreign(sky: SkyMap, config: Config) -> bool:
    """Whether it has other pixels or another frame."""
    return sky.grid.lattice != config.grid.lattice or sky.frame not in (None, FRAMES[config.frame])


def _reach(sky: SkyMap, config: Config) -> int:
    """The highest multipole to take. A fit up to HEALPix's very limit would raise the noise."""
    own = sky.grid
    return (
        min(own.band_limit, max(5 * own.nside // 2, config.grid.band_limit))
        if own.nside
        else own.band_limit
    )


def _rotation(sky: SkyMap, config: Config) -> Array | None:
    frame = FRAMES[config.frame]
    return None if sky.frame in (None, frame) else frame_rotation(str(sky.frame), frame)


def nearest(sky: SkyMap, config: Config, pixels: Array) -> Array:
    """The map's own pixel at the centre of each of some of the config's."""
    directions, rotation = config.grid.directions(pixels), _rotation(sky, config)
    return sky.grid.pixels_at(directions if rotation is None else directions @ rotation)


def frame_warnings(file: MapFile, sky: SkyMap, config: Config) -> list[str]:
    """A map in the wrong frame looks sound, and only has no cross-spectrum with the others."""
    if sky.frame or file.is_held:
        return []
    text = f"{file.path}: it is an outside map, and its frame is not stated."
    cure = "Set `frame` beside its `path`: Planck's and WMAP's maps are galactic."
    if is_foreign(sky, config):
        raise InputError(f"{text} {cure}")
    return [f"{text} It is taken to be {config.frame}, as the config's. {cure}"]


def converted(
    experiment: Experiment, sky: SkyMap, values: Array, limit: int | None, pixels: Array
) -> Array:
    """Its `values` (3, npix) on some of the config's pixels, (pixels, 3), up to a band `limit`."""
    config, rotation = experiment.config, _rotation(sky, experiment.config)
    wanted = min(_reach(sky, config), limit or np.inf, experiment.sky_length - 1)
    (t, lmax), (p, _) = (
        rotated_alm(one, sky.grid, int(wanted), rotation) for one in (values[:1], values[1:])
    )
    note.converted(
        "%s: brought from %s and the %s frame to the config's, with its multipoles up to %d",
        *(sky.path, sky.grid if not sky.grid.nside else f"nside {sky.grid}"),
        *(frame_name(sky.frame) if sky.frame else config.frame, lmax),
    )
    seen, ones = np.broadcast_to(sky.seen * 1.0, (2, len(sky.seen))), np.ones((2, lmax + 1))
    # A map is taken to hold its pixel window if the skies hold theirs.
    own = mean_pixel_window(sky.grid, seen, lmax) if config.pixel_window else ones
    window = ones if experiment.averages_skies else experiment.pixel_window(lmax)
    alm = np.vstack([t, p])[:, Multipoles(0, lmax + 1).ell >= LMIN, None].astype(np.complex64)
    amplitude, multipoles = ratio_or(0, window, own)[[0, 1, 1]], Multipoles(LMIN, lmax + 1)
    draws = Draws("", multipoles, range(1), amplitude, lambda: alm, experiment.averages_skies)
    maps = DrawnSkies(experiment.sky_grid, [draws], MIXED, ones).render(pixels, slice(None))
    return np.asarray(maps[..., 0] * sky.seen[nearest(sky, config, pixels), None])


def _limit_of(config: Config, band: str) -> int | None:
    """Where the coarsest of a band's converted maps ends, if the skies go on beyond that."""
    files = config.data.files(band) if config.data and band in config.data.splits else []
    each = (one.read() for one in files if one.is_held or Path(one.path).is_file())
    limits = {_reach(sky, config): sky.path for sky in each if is_foreign(sky, config)}
    if not limits:
        return None
    if (limit := min(limits)) < (top := config.binning.edges[-1] - 1):
        raise InputError(
            f"{limits[limit]}: its pixels end at ℓ = {limit}, and the bins reach {top}. Give a "
            "finer map, or use fewer bins."
        )
    highest = max([config.sky_lmax, *(high - 1 for _, high in aliased_ranges(config))])
    return limit if limit < highest else None


def with_band_limits(config: Config, measured: Mapping[str, int | None] | None = None) -> Config:
    """With each outside receiver's `band_limit`, unless it has one.

    Above the grid's own limit only aliased power depends on it, and any that matrices were
    `measured` with then stands.
    """
    bands = {one.band for one in config.receivers if one.is_outside and not one.band_limit}
    limits, receivers = {band: _limit_of(config, band) for band in bands}, []
    for one in config.receivers:
        limit = one.band_limit or limits.get(one.band)
        if measured and not one.band_limit and (limit or np.inf) >= config.grid.band_limit:
            limit = measured.get(one.name)
        receivers.append(one.model_copy(update={"band_limit": limit}))
    return (
        config
        if receivers == config.receivers
        else config.model_copy(update={"receivers": receivers})
    )
