"""Multipole bins: a list of edges, or each bin's lowest and highest ℓ."""

import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.labels import plain
from modemix.files.limits import MAX_TABLE_BYTES, size_text
from modemix.files.notes import note
from modemix.files.stream import read_bytes
from modemix.files.tables.text import read_table, split_names
from modemix.spectra import LMIN, Array

_FILLER = re.compile(r"bins?|bands?|bpw|multipoles?|edges?|ells?|[\W_]")
_ROLES = {
    "low": re.compile(r"b?l?(?:lo|low|lower|min|left|start|first|from|begin)s?l?"),
    "high": re.compile(r"b?l?(?:hi|high|upper|up|max|right|end|stop|last|to)s?l?"),
    "centre": re.compile(r"l?(?:c|cen|cent|center|centre|mid|mean|eff)s?l?"),
}
_AS_EDGES = "Give the edges as one column: each bin's first ℓ, then the ℓ after the last bin."


def read_bin_edges(path: str | Path) -> list[int]:
    """Read multipole bins as ACT, Planck, BBPower and SOOPERCOOL write them.

    Parameters
    ----------
    path
        Text with one column or row of edges, or with a row of low, high and perhaps centre for
        each bin; or a NumPy .npz file with `bin_low` and an inclusive `bin_high`.

    Returns
    -------
    list of int
        Rising edges from ℓ = 2 or above, one more than there are bins. Bin i holds
        edges[i] ≤ ℓ < edges[i + 1].
    """
    data = read_bytes(path, MAX_TABLE_BYTES)
    edges = _from_archive(path, data) if data.startswith(b"PK\x03\x04") else _from_text(path)
    usable = _from_quadrupole(path, edges)
    note.taken(
        "%s: read %d bins, from ℓ = %d to %d", path, len(usable) - 1, usable[0], usable[-1] - 1
    )
    return usable


def edges_from_pairs(pairs: Sequence[Sequence[float]] | Array, where: str) -> list[int]:
    """Half-open edges from each bin's [low, high]. Messages start with `where`.

    High is inside the bin if high + 1 is the next bin's low, and outside it if high is.
    """
    try:
        values = np.array(pairs, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if values.ndim != 2 or values.shape[1] != 2 or not len(values):
        raise InputError(f"{where}: these are not pairs of numbers. Give [low, high] for each bin.")
    return _from_quadrupole(where, _join(where, *values.T))


def _from_archive(path: str | Path, data: bytes) -> Array:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            size = sum(member.file_size for member in archive.zip.infolist())
            keys = [key for key in archive.files if _role(key) in ("low", "high")]
            keys = keys or [key for key in archive.files if "edges" in key]
            arrays = {
                _role(key): np.asarray(archive[key], dtype=np.float64)
                for key in (keys if size <= MAX_TABLE_BYTES else ())
            }
    except (zipfile.BadZipFile, zlib.error, ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(
            f"{path}: the archive is damaged, or holds objects in place of numbers. "
            "Save bin_low and bin_high as plain arrays with numpy.savez."
        ) from error
    shapes = {array.shape for array in arrays.values()}
    if (
        len(arrays) == len(keys)
        and len(shapes) == 1
        and len(shape := shapes.pop()) == 1
        and shape[0]
    ):
        if set(arrays) == {"low", "high"}:
            return _join(path, arrays["low"], arrays["high"], inclusive=True)
        if set(arrays) == {None}:
            return _rising(path, arrays[None])
    raise InputError(
        f"{path}: it has no bin_low and bin_high of one length, within the limit of "
        f"{size_text(MAX_TABLE_BYTES)}. Save those two arrays with numpy.savez, or give text."
    )


def _role(name: str) -> str | None:
    bare = _FILLER.sub("", re.sub(r"\[.*?]|\(.*?\)", "", plain(name)))
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(bare)), None)


def _from_text(path: str | Path) -> Array:
    table = read_table(path)
    labels = [list(map(_role, split_names(line))) for line in reversed(table.header)]
    width = table.values.shape[1]
    if width == 1 and any(len(roles) < 4 and {"low", "high"} <= set(roles) for roles in labels):
        raise InputError(f"{path}: it names low and high ℓ, but has one column. Fill in the other.")
    edges = _from_columns(
        path, table.values, next((r for r in labels if len(r) == width and any(r)), [])
    )
    # A first row with a bad cell reads as a title, but its high ℓ still meets the next bin.
    for line in (line for line in table.header[-1:] if width > 1 and not re.match("[#%!] ", line)):
        if {f"{edges[0]:g}", f"{edges[0] - 1:g}"} & set(split_names(line)[1:]):
            raise InputError(
                f"{path}: {line[:40]!r} looks like a bin with a bad value. Correct it, or start "
                "the line with '# ' if it is a comment."
            )
    return edges


def _from_columns(path: str | Path, values: Array, roles: list[str | None]) -> Array:
    if roles.count("low") == roles.count("high") == 1:
        return _join(path, values[:, roles.index("low")], values[:, roles.index("high")])
    values = values[:, ~np.isnan(values).all(axis=0)]
    if values.shape[1] == 1 and any(roles):
        role = next(filter(None, roles))
        raise InputError(f"{path}: its one column is each bin's {role} ℓ, not edges. {_AS_EDGES}")
    if values.shape == (1, 2):
        return _join(path, *values.T)
    if min(values.shape) <= 1:
        return _rising(path, values.ravel())
    return _from_unnamed_columns(path, values)


def _from_unnamed_columns(path: str | Path, values: Array) -> Array:
    """The edges of the only two columns that make bins which meet."""
    whole = [column for column in values.T[:8] if not (column % 1).any()]
    found = set()
    for low, high in permutations(whole, 2):
        try:
            found.add(tuple(_join(path, low, high)))
        except InputError:
            continue
    if len(found) > 1:
        raise InputError(
            f"{path}: several pairs of columns could be the bins' limits. "
            "Name the columns in a header line, such as: # low high centre"
        )
    if found:
        return np.array(found.pop())
    # The likeliest limits give the most useful message.
    by_size = sorted(values.T[:3], key=np.sum)
    return _join(path, by_size[0], by_size[-1])


def _check_whole(where: str | Path, values: Array) -> None:
    bad = values[~((values >= 0) & (values < 2**31) & (values == np.floor(values)))]
    if len(bad):
        raise InputError(
            f"{where}: {bad[0]:g} is not a multipole. Give the bins' limits as whole numbers "
            "of 0 or more, not their centres."
        )


def _rising(where: str | Path, edges: Array) -> Array:
    _check_whole(where, edges)
    if len(edges) < 2:
        raise InputError(f"{where}: a bin needs two edges. {_AS_EDGES}")
    if len(wrong := np.flatnonzero(np.diff(edges) <= 0)):
        before, after = edges[wrong[0] : wrong[0] + 2]
        raise InputError(
            f"{where}: the edges do not rise from {before:g} to {after:g}. {_AS_EDGES}"
        )
    return edges


def _join(where: str | Path, low: Array, high: Array, *, inclusive: bool = False) -> Array:
    """The edges of bins that meet. `inclusive` settles a lone bin, which no neighbour can."""
    _check_whole(where, np.concatenate([low, high]))
    order = np.argsort(low, kind="stable")
    low, high = low[order], high[order]
    if len(low) == 1 and not inclusive:
        raise InputError(
            f"{where}: one pair does not show whether ℓ = {high[0]:g} is in the bin. Give edges "
            f"instead (in a file, one to a line): {low[0]:g} and {high[0] + 1:g} to include it."
        )
    steps = low[1:] - high[:-1]
    step = 0 if np.sum(steps == 0) > np.sum(steps == 1) else 1
    if len(empty := np.flatnonzero(high + step <= low)):
        raise InputError(
            f"{where}: the bin from {low[empty[0]]:g} to {high[empty[0]]:g} is empty. "
            "Give each bin's lowest ℓ, then its highest."
        )
    if len(wrong := np.flatnonzero(steps != step)):
        i = wrong[0]
        raise InputError(
            f"{where}: there is {'a gap' if steps[i] > step else 'an overlap'} between the bins "
            f"{low[i]:g}–{high[i]:g} and {low[i + 1]:g}–{high[i + 1]:g}. "
            "Start every bin at the ℓ after the last one of the bin before."
        )
    return np.append(low, high[-1] + step)


def _from_quadrupole(where: str | Path, edges: Array) -> list[int]:
    if edges[-1] <= LMIN:
        raise InputError(f"{where}: every bin is below ℓ = {LMIN}. Give bins from {LMIN} up.")
    if edges[0] < LMIN:
        note.left("%s: the bins start at ℓ = %g, and ℓ < %d is left out", where, edges[0], LMIN)
    return [int(edge) for edge in np.unique(np.maximum(edges, LMIN))]
