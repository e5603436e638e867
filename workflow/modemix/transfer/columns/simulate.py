"""The skies of a batch of columns: their a_ℓm, their passes, and their spectra with no filter."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from modemix.estimate.interface import MaskedEstimator
from modemix.estimate.linear import Operator
from modemix.grids import Grid
from modemix.sky.sampling import InTurns, nested_in, sampling_named
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.sky.theory import mode_amplitudes
from modemix.spectra import MODE_PAIRS, Array, Spectra
from modemix.transfer.columns.column import ISOTROPIC, WITHIN, ColumnDraws, Input, modes_of
from modemix.transfer.columns.crossing import Crossing
from modemix.transfer.columns.sums import Sums, sums_of

#: Where it can, an observer is given its columns in steps of about so many draws.
STEP_DRAWS = 64
_ALM_BYTES = 2**26
#: Thinning takes larger samples for inputs below this: their columns are few, and less certain.
LOW_MULTIPOLES = 33


def in_runs(pieces: Sequence[ColumnDraws], averaged: bool) -> Iterator[tuple[ColumnDraws, range]]:
    """The pieces' draws, in runs small enough to hold. Only test skies ever need more than one.

    A run shares its harmonics, which are most of the cost of `averaged` skies.
    """
    room = _ALM_BYTES * (4 if averaged else 1)
    for piece in pieces:
        fitting = room // (12 * piece.multipoles.real_coefficients)
        step = max(1, fitting if piece.is_test else len(piece.indices))
        for start in range(0, len(piece.indices), step):
            yield piece, piece.indices[start : start + step]


def _amplitude(source: Input, window: Array, spectra: Spectra | None) -> Array:
    """What multiplies the a_ℓm of T, E and B, (3, ℓ from 0). A test sky's hold their spectra."""
    if spectra is None or source.is_test:
        return window[[0, 1, 1]]
    return window[[0, 1, 1]] * mode_amplitudes(spectra[:, : window.shape[1]])


def draw_skies(
    pieces: Sequence[ColumnDraws],
    seed: int,
    window: Array,
    spectra: Spectra | None,
    averaged: bool = False,
) -> Iterator[Draws]:
    """The a_ℓm of some pieces of one family, with no beam yet.

    Parameters
    ----------
    window
        The pixel window, (2, ℓ from 0), for temperature and polarization.
    spectra
        C_ℓ in μK², (6, ℓ from 0): the fiducial for bins, or a test sky's. None for unit inputs.
    averaged
        Whether their maps will be true means over each pixel.
    """
    amplitude = _amplitude(pieces[0], window, spectra)
    for piece, indices in in_runs(pieces, averaged):
        multipoles = piece.multipoles
        if piece.is_test:
            assert spectra is not None
            key = [seed, 1, int(piece.family.split("-")[1], 16)]
            alm = gaussian_alm(spectra, multipoles, key, indices)
        else:
            key = [seed, 0, multipoles.low, multipoles.high]
            alm = sampling_named(piece.sampling).draw(multipoles, key, indices)[None]
        yield Draws(piece.label, multipoles, indices, amplitude, lambda alm=alm: alm, averaged)  # type: ignore[misc]


def whole_columns(draws: Sequence[Draws], least: float) -> Iterator[list[Draws]]:
    """Whole columns, in groups of at `least` so many draws."""
    step: list[Draws] = []
    for _, column in groupby(draws, lambda part: part.label):
        step += column
        if sum(len(part.indices) for part in step) >= least:
            yield step
            step = []
    yield from filter(None, [step])


@dataclass(frozen=True)
class Pass:
    """Draws that are observed together. With thinning, they share two samples of the flight."""

    pieces: tuple[ColumnDraws, ...]
    key: tuple[int, ...] = ()  #: with the seed, it fixes the samples
    is_low: bool = False  #: whether its inputs are `LOW_MULTIPOLES`

    def cut(self, draws: Sequence[Draws]) -> list[Draws]:
        """Those of a batch's draws that belong to this pass."""
        wanted, found = {piece.label: piece.indices for piece in self.pieces}, []
        for part in draws:
            own, ours = part.indices, wanted.get(part.label, range(0))
            if both := range(max(own.start, ours.start), min(own.stop, ours.stop)):
                which = slice(both.start - own.start, both.stop - own.start)
                found.append(replace(part, indices=both, alm=partial(_some_alm, part, which)))
        return found


def _some_alm(draws: Draws, which: slice) -> Array:
    return draws.alm()[:, :, which]


def passes(pieces: Sequence[ColumnDraws]) -> list[Pass]:
    """The pieces of one batch as one pass, or if they are thinned, as a pass for each turn."""
    sampling = sampling_named(pieces[0].sampling)
    if not isinstance(sampling, InTurns):
        return [Pass(tuple(pieces))]
    by_turn: dict[tuple[bool, int], list[ColumnDraws]] = {}
    for piece in pieces:
        is_low = piece.multipoles.low < LOW_MULTIPOLES and not piece.is_test
        # Such columns get more turns where they need them.
        is_low &= not nested_in(piece.sampling)
        for turn, run in groupby(piece.indices, sampling.turn):
            first, *rest = run
            indices = range(first, first + 1 + len(rest))
            by_turn.setdefault((is_low, turn), []).append(replace(piece, indices=indices))
    # Columns share samples only where their errors are kept as the same contrasts between turns.
    family = zlib.crc32(f"{pieces[0].family.replace(ISOTROPIC, WITHIN)} {sampling.name}".encode())
    return [Pass(tuple(some), (family, low, turn), low) for (low, turn), some in by_turn.items()]


def through_mask(
    piece: ColumnDraws, draws: Sequence[Draws], grid: Grid, beam: Array, estimator: MaskedEstimator
) -> Sums:
    """The sums of a piece's `draws` with a `beam`, and with no re-observation."""
    skies = DrawnSkies(grid, draws, modes_of(piece.family), beam)
    maps = skies.render(estimator.pixels, slice(None))
    return next(sums_of([piece], estimator, [[[maps]]], Crossing.alike(1, 1)))[1]


def mask_mean(source: Input, window: Array, spectra: Spectra | None, kernel: Operator) -> Array:
    """The true mean of `through_mask`, (inputs, 6, ℓ). `window` holds the beam too."""
    amplitude, (low, high) = _amplitude(source, window, spectra), astuple(source.multipoles)
    power = np.zeros((6, next(iter(kernel.blocks.values())).shape[1]))
    power[:, low:high] = [(amplitude[a] * amplitude[b])[low:high] for a, b in MODE_PAIRS]
    if source.is_test:
        assert spectra is not None
        return kernel.apply((power * spectra[:, : power.shape[1]])[None])
    return kernel.apply(np.eye(6)[:, :, None] * power)
