"""The inner loop of re-observation: Σ_sweeps V Vᵀ m, for a tile of `LANES` maps at once."""

import numpy as np

from modemix.native.compiled import compiled, inlined
from modemix.native.vectors import LANES, add_scaled, item, load, prefetch, store, zeros_like
from modemix.spectra import Array

#: Templates handled in one pass. They are orthonormal, so more are just further passes.
TEMPLATES = 6
#: Values of V per entry, as [stokes, template].
ENTRY = 3 * TEMPLATES
_PIXEL = 3 * LANES
_CACHE_LINE = 16
#: How many entries early a pixel, and V, are fetched.
_AHEAD, _AHEAD_IN_V = 14, 24
#: Sweeps that are all fitted before any is spread, so that one tile at a time fills the cache.
_GROUP = 16


def fill_tiles(tiles: Array, maps: Array, first: int = 0) -> None:
    """Copy maps [pixel, stokes, map] into tiles [tile, pixel from `first`, stokes, lane]."""
    _fill_tiles(tiles, np.require(maps, np.float32, ["C", "W"]), first)


@compiled("void(f4[:, :, :, ::1], f4[:, :, ::1], i8)")
def _fill_tiles(tiles: Array, maps: Array, first: int) -> None:
    whole, rest = divmod(maps.shape[2], LANES)
    for row in range(3 * len(maps)):
        source, target = row * maps.shape[2], (3 * first + row) * LANES
        for tile in range(whole):
            values = load(maps, source + tile * LANES, LANES)
            store(tiles, tile * tiles.shape[1] * _PIXEL + target, values)
        for lane in range(rest):
            tiles[whole, first + row // 3, row % 3, lane] = item(
                maps, source + whole * LANES + lane
            )


def join_tiles(tiles: Array, count: int) -> Array:
    """The first `count` maps of some tiles, as [pixel, stokes, map]."""
    maps = np.empty((*tiles.shape[1:3], count), dtype=np.float32)
    whole, rest = divmod(count, LANES)
    lanes = np.reshape(maps[:, :, : count - rest], (len(maps), 3, whole, LANES), copy=False)
    lanes[:] = tiles[:whole].transpose(1, 2, 0, 3)
    maps[:, :, count - rest :] = tiles[-1, :, :, :rest]
    return maps


def empty_tiles(npixels: int, count: int) -> Array:
    """Zeroed tiles for `count` maps, aligned so that no vector straddles a cache line."""
    shape = (-(-count // LANES), npixels, 3, LANES)
    size = int(np.prod(shape))
    raw = np.zeros(size + _CACHE_LINE, dtype=np.float32)
    skip = -raw.ctypes.data % (4 * _CACHE_LINE) // 4
    return raw[skip : skip + size].reshape(shape)


@inlined
def _fetch(tile: Array, at: int) -> None:
    for offset in range(0, LANES, _CACHE_LINE):
        prefetch(tile, at + offset)


@compiled("b1(f4[:, :, ::1], i8)")
def _is_present(tile: Array, stokes: int) -> bool:
    for pixel in range(len(tile)):
        found = False
        for lane in range(LANES):
            found |= item(tile, pixel * _PIXEL + stokes * LANES + lane) != 0
        if found:
            return True
    return False


def stokes_present(tile: Array) -> tuple[int, int]:
    """The range of I, Q and U that is not all zero. Pure T or E skies need only part of Vᵀ m."""
    polarized = _is_present(tile, 1) or _is_present(tile, 2)
    return (0 if _is_present(tile, 0) else 1), (3 if polarized else 1)


@compiled("void(i8[:, ::1], i4[::1], f4[::1], f4[:, :, ::1], UniTuple(i8, 2), f4[::1])")
def _fit(
    sweeps: Array, pixels: Array, v: Array, sky: Array, present: tuple[int, int], fits: Array
) -> None:
    """Write Vᵀ `sky` to `fits`, as [sweep, template, lane]."""
    zero = zeros_like(load(sky, 0, LANES))
    for sweep in range(len(sweeps)):
        start, stop = sweeps[sweep, 0], sweeps[sweep, 1]
        low, high = max(present[0], sweeps[sweep, 2]), min(present[1], sweeps[sweep, 3])
        ahead = min(_AHEAD, len(pixels) - stop)
        c0 = c1 = c2 = c3 = c4 = c5 = zero
        for entry in range(start, stop):
            at, soon = item(pixels, entry) * _PIXEL, item(pixels, entry + ahead) * _PIXEL
            prefetch(v, (entry + _AHEAD_IN_V) * ENTRY)
            for stokes in range(3):
                if not low <= stokes < high:
                    continue
                _fetch(sky, soon + stokes * LANES)
                m, row = load(sky, at + stokes * LANES, LANES), entry * ENTRY + stokes * TEMPLATES
                c0 = add_scaled(c0, item(v, row), m)
                c1 = add_scaled(c1, item(v, row + 1), m)
                c2 = add_scaled(c2, item(v, row + 2), m)
                c3 = add_scaled(c3, item(v, row + 3), m)
                c4 = add_scaled(c4, item(v, row + 4), m)
                c5 = add_scaled(c5, item(v, row + 5), m)
        for template, fit in enumerate((c0, c1, c2, c3, c4, c5)):
            store(fits, (sweep * TEMPLATES + template) * LANES, fit)


@compiled("void(i8[:, ::1], i4[::1], f4[::1], f4[::1], i4[::1], f4[:, :, ::1])")
def _spread(
    sweeps: Array, pixels: Array, v: Array, fits: Array, rows: Array, removed: Array
) -> None:
    """Add V `fits` to `removed`."""
    for sweep in range(len(sweeps)):
        low, high, start, stop = sweeps[sweep, 2:]
        ahead, first = min(_AHEAD, len(pixels) - stop), sweep * TEMPLATES * LANES
        c0, c1 = load(fits, first, LANES), load(fits, first + LANES, LANES)
        c2, c3 = load(fits, first + 2 * LANES, LANES), load(fits, first + 3 * LANES, LANES)
        c4, c5 = load(fits, first + 4 * LANES, LANES), load(fits, first + 5 * LANES, LANES)
        for entry in range(start, stop):
            at = item(rows, item(pixels, entry)) * _PIXEL
            if at < 0:
                continue
            soon = item(rows, item(pixels, entry + ahead)) * _PIXEL
            prefetch(v, (entry + _AHEAD_IN_V) * ENTRY)
            for stokes in range(3):
                if not low <= stokes < high:
                    continue
                _fetch(removed, soon + stokes * LANES)
                row = entry * ENTRY + stokes * TEMPLATES
                total = load(removed, at + stokes * LANES, LANES)
                total = add_scaled(total, item(v, row), c0)
                total = add_scaled(total, item(v, row + 1), c1)
                total = add_scaled(total, item(v, row + 2), c2)
                total = add_scaled(total, item(v, row + 3), c3)
                total = add_scaled(total, item(v, row + 4), c4)
                total = add_scaled(total, item(v, row + 5), c5)
                store(removed, at + stokes * LANES, total)


@compiled(
    "void(i8[:, ::1], i4[::1], f4[::1], f4[:, :, ::1], UniTuple(i8, 2), i4[::1], f4[:, :, ::1])"
)
def project(
    sweeps: Array,
    pixels: Array,
    v: Array,
    sky: Array,
    present: tuple[int, int],
    rows: Array,
    removed: Array,
) -> None:
    """Add V Vᵀ `sky` to `removed`, for each of the `sweeps`.

    Those are rows of three ranges: of the entries that are fitted, of I, Q and U, and of the
    entries that are mapped.
    `rows` gives each of the sky's pixels its row in `removed`, or −1 if it is not wanted.
    """
    fits = np.empty(_GROUP * TEMPLATES * LANES, np.float32)
    sweeps = sweeps[(sweeps[:, 2] < present[1]) & (sweeps[:, 3] > present[0])]
    for first in range(0, len(sweeps), _GROUP):
        _fit(sweeps[first : first + _GROUP], pixels, v, sky, present, fits)
        _spread(sweeps[first : first + _GROUP], pixels, v, fits, rows, removed)


@compiled("void(f4[:, :, ::1], f4[:, :, ::1], i8[::1], f4[:, :, ::1], f4[:, :, ::1])")
def subtract_from_sky(
    of_sky: Array, sky: Array, rows: Array, of_removed: Array, removed: Array
) -> None:
    """Replace a tile `removed` by `of_sky` sky[rows] − `of_removed` removed, pixel by pixel."""
    for pixel in range(len(removed)):
        at, source = pixel * _PIXEL, rows[pixel] * _PIXEL
        i = load(removed, at, LANES)
        q, u = load(removed, at + LANES, LANES), load(removed, at + 2 * LANES, LANES)
        for out in range(3):
            total = add_scaled(zeros_like(i), -of_removed[pixel, out, 0], i)
            total = add_scaled(total, -of_removed[pixel, out, 1], q)
            total = add_scaled(total, -of_removed[pixel, out, 2], u)
            for stokes in range(3):
                m = load(sky, source + stokes * LANES, LANES)
                total = add_scaled(total, of_sky[pixel, out, stokes], m)
            store(removed, at + out * LANES, total)
