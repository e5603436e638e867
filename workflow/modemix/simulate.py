"""Skies → observers → estimator → columns, in memory.

The workflow's jobs put files between these steps, and `modemix.measure` does not.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from modemix.estimate.interface import MaskedEstimator
from modemix.estimate.pseudo import split_by_input
from modemix.observe.interface import Observer
from modemix.sky.sampling import sampling_named
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.sky.theory import mode_amplitudes
from modemix.spectra import Array, Spectra
from modemix.transfer.average import Average, Estimate
from modemix.transfer.columns import Column, Piece

#: Where it can, an observer is given its columns in steps of about so many draws.
STEP_DRAWS = 64
_ALM_BYTES, _MAP_BYTES, _MOST_DRAWS = 2**26, 2**26, 96


def in_runs(pieces: Sequence[Piece]) -> Iterator[tuple[Piece, range]]:
    """The pieces' draws, in runs small enough to hold. Only test skies ever need more than one."""
    for piece in pieces:
        fitting = _ALM_BYTES // (12 * piece.multipoles.real_coefficients)
        step = max(1, fitting if piece.is_test else len(piece.indices))
        for start in range(0, len(piece.indices), step):
            yield piece, piece.indices[start : start + step]


def draw_skies(
    pieces: Sequence[Piece], seed: int, window: Array, spectra: Spectra | None
) -> Iterator[Draws]:
    """The a_ℓm of some pieces of one family, with no beam yet.

    Parameters
    ----------
    window
        The pixel window, (2, ℓ from 0), for temperature and polarization.
    spectra
        C_ℓ in μK², (6, ℓ from 0): the fiducial for bins, or a test sky's. None for unit inputs.
    """
    amplitude = window[[0, 1, 1]]
    if spectra is not None and not pieces[0].is_test:
        amplitude *= mode_amplitudes(spectra[:, : window.shape[1]])
    for piece, indices in in_runs(pieces):
        multipoles = piece.multipoles
        if piece.is_test:
            assert spectra is not None
            key = [seed, 1, int(piece.family.split("-")[1], 16)]
            alm = gaussian_alm(spectra, multipoles, key, indices)
        else:
            key = [seed, 0, multipoles.low, multipoles.high]
            alm = sampling_named(piece.sampling).draw(multipoles, key, indices)[None]
        yield Draws(piece.label, multipoles, indices, amplitude, lambda alm=alm: alm)  # type: ignore[misc]


def _steps(draws: Sequence[Draws], least: float) -> Iterator[list[Draws]]:
    """Whole columns, in groups of at `least` so many draws."""
    step: list[Draws] = []
    for _, column in groupby(draws, lambda part: part.label):
        step += column
        if sum(len(part.indices) for part in step) >= least:
            yield step
            step = []
    yield from filter(None, [step])


def reobserve(
    observer: Observer,
    draws: Sequence[Draws],
    modes: str,
    *,
    nside: int,
    beam: Array,
    pixels: Array,
    stepwise: bool = False,
) -> Iterator[tuple[str, Array, Array]]:
    """Pass draws through one receiver, each as the `modes`: some of "TEB", or `MIXED`.

    Yields each column's label, those of the `pixels` that were observed, and its maps on them:
    (pixels, 3, modes · draws). `stepwise` takes a few columns at a time, which needs less memory.
    """
    for step in _steps(draws, STEP_DRAWS if stepwise else math.inf):
        maps, done = observer.observe(DrawnSkies(nside, step, modes, beam), pixels), 0
        for label, parts in groupby(step, lambda part: part.label):
            size = len(modes) * sum(len(part.indices) for part in parts)
            yield label, *observed_part(pixels, maps[:, :, done : done + size])
            done += size


def observed_part(pixels: Array, maps: Array) -> tuple[Array, Array]:
    """The pixels where any of the maps (pixels, 3, n) is not zero, and the maps there."""
    seen = np.asarray(maps[:, :, 0].any(axis=1))
    seen[~seen] = maps[~seen].any(axis=(1, 2))
    rows = slice(None) if seen.all() else seen
    return pixels[rows], maps[rows]


def _each_draw(bands: Sequence[Sequence[Array]], estimator: MaskedEstimator) -> Iterator[Array]:
    """Each draw's spectra, (pairs of bands, inputs, 6, ℓ)."""
    parts, count = [part for band in bands for part in band], len(bands)
    first, second = np.triu_indices(count)
    modes = sum(part.shape[2] for part in bands[0])
    step = min(max(1, _MAP_BYTES // (12 * len(parts[0]) * modes * count)), _MOST_DRAWS)
    for start in range(0, parts[0].shape[3], step):
        maps = np.concatenate([part[..., start : start + step] for part in parts], axis=2)
        for cl in estimator.pseudo_spectra(maps):
            pairs = cl.reshape(count, modes, count, modes, *cl.shape[-2:])[first, :, second]
            yield split_by_input(pairs) if modes > 1 else pairs[:, 0]


def sum_spectra(
    piece: Piece, bands: Sequence[Sequence[Array]], estimator: MaskedEstimator
) -> tuple[Array, Array]:
    """Take the spectra of a piece's draws, and sum those that share a unit and a stratum.

    Parameters
    ----------
    bands
        For each band, its co-added maps (pixels, 3, modes · draws), in one array or in one for
        each group of modes.

    Returns
    -------
    cells
        (cells, 3): the unit, the stratum and the count of draws.
    sums
        (cells, pairs of bands, inputs, 6, ℓ).
    """
    draws = len(piece.indices)
    shaped = [[maps.reshape(len(maps), 3, -1, draws) for maps in band] for band in bands]
    cells = [*map(sampling_named(piece.sampling).cell, piece.indices)]
    sums: dict[tuple[int, int], Array] = {}
    for cell, cl in zip(cells, _each_draw(shaped, estimator), strict=True):
        sums[cell] = sums.get(cell, np.float64(0)) + cl
    counted = np.array([(*cell, count) for cell, count in Counter(cells).items()])
    return counted, np.array(list(sums.values()), dtype=np.float32)


class ColumnAverage:
    """The mean of a column's draws, from the `sum_spectra` of its pieces."""

    def __init__(self, column: Column) -> None:
        self._column, cell = column, sampling_named(column.sampling).cell
        self._last_unit = cell(column.count - 1)[0]
        self._average = Average(1 + max(cell(i)[1] for i in range(min(column.count, 1000))))

    def add(self, cells: Array, sums: Array) -> None:
        for (unit, stratum, count), total in zip(cells, sums, strict=True):
            # A piece made for more realizations holds more than is wanted now.
            if unit <= self._last_unit:
                self._average.add(unit, stratum, count, total)

    @property
    def is_complete(self) -> bool:
        return self._average.count == self._column.count

    def result(self) -> Estimate:
        """(pairs of bands, inputs, 6, ℓ), with its Monte Carlo error."""
        column = self._column
        if not self.is_complete:
            raise RuntimeError(f"{column.label} has {self._average.count} of {column.count} draws")
        return self._average.result(exact=column.sampling == "exact")
