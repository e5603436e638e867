"""Beam transfer functions B_ℓ, from text or FITS."""

from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.columns import list_columns, pick_column
from modemix.files.labels import choose
from modemix.files.notes import note
from modemix.files.tables.beam_labels import (
    AMPLITUDE,
    ANGLE,
    BEAM_QUANTITIES,
    EITHER,
    POLARIZATION,
    SQUARE,
    TEMPERATURE,
    UNUSED,
    beam_label,
    stated_beam_quantities,
)
from modemix.files.tables.beam_table import BeamTable, read_beam_table
from modemix.files.tables.text import check_finite
from modemix.spectra import LMIN, Array

_SET_QUANTITY = "Set quantity to bl for B_ℓ, or to bl2 for its square."
# A measured window function scatters about zero where the beam has died out.
_NOISE = 1e-6
# No calibration is so far from 1.
_FAR = 0.01


def read_beam(
    path: str | Path,
    lmax: int,
    *,
    column: str | int | None = None,
    polarization_column: str | int | None = None,
    quantity: str | None = None,
    normalize: bool = False,
) -> Array:
    """Read the beam transfer functions of temperature and polarization.

    Parameters
    ----------
    path
        A text or FITS table with a row for each ℓ. Without a column of multipoles, the first
        row is ℓ = 0.
    lmax
        The last multipole to return. The file must reach it.
    column, polarization_column
        The columns of the two beams, by name or by number from 1 (ℓ counts as a column). Without
        a column for polarization, one beam serves for both.
    quantity
        What those columns hold, whatever their labels say: "bl" for B_ℓ, or "bl2" (or "wl") for
        its square.
    normalize
        Whether to divide the beam by its first row, as for one that is given in steradians.
        Without it, a beam that starts outside 0.01 to 100 is refused.

    Returns
    -------
    numpy.ndarray
        B_ℓ, not its square, of shape (2, lmax + 1), from ℓ = 0.
    """
    table = read_beam_table(path)
    ell = table.ell
    if ell[-1] < lmax:
        raise InputError(
            f"{path}: too short, it ends at ℓ = {ell[-1]:g}. Give B_ℓ up to {lmax}, or lower lmax."
        )
    setting = choose(path, "quantity", quantity, None, BEAM_QUANTITIES)
    chosen = _choose_columns(path, table, column, polarization_column, setting)
    # Rows below the table's first take its first value.
    rows = np.maximum(np.arange(max(lmax, LMIN) + 1) - int(ell[0]), 0)
    by_column = {
        i: _scaled(path, _beam(path, table, i, rows, setting), normalize)
        for i in dict.fromkeys(chosen)
    }
    note.taken(
        "%s: read B_ℓ from ℓ = %g to %g, column %d for temperature and %d for polarization",
        *(path, ell[0], ell[-1], chosen[0] + 1, chosen[1] + 1),
    )
    return np.array([by_column[i][: lmax + 1] for i in chosen])


def beam_lmax(path: str | Path) -> int:
    """The last multipole in a beam file."""
    return int(read_beam_table(path).ell[-1])


def _beam(
    path: str | Path, table: BeamTable, index: int, rows: Array, setting: str | None
) -> Array:
    beam = table.values[rows, index]
    check_finite(path, beam, "B_ℓ", np.arange(len(beam)))
    if _quantity(path, table, index, setting) == SQUARE:
        if beam.min() < -_NOISE * beam.max():
            raise InputError(
                f"{path}: a squared beam cannot be negative, as it is at ℓ = {beam.argmin()}. "
                "Set quantity to bl if this is B_ℓ, or lower lmax."
            )
        note.converted("%s: column %d is the square of B_ℓ, so its root is taken", path, index + 1)
        beam = np.sqrt(np.maximum(beam, 0))
    return beam


def _scaled(path: str | Path, beam: Array, normalize: bool) -> Array:
    if normalize:
        # Polarization has no monopole or dipole, and tables give 0 for them.
        if not (first := beam[np.argmax(beam[: LMIN + 1] != 0)]):
            raise InputError(f"{path}: B_ℓ is 0 up to ℓ = 2. Give a beam that starts at its peak.")
        note.taken("%s: B_ℓ is divided by its first value, %.4g", path, first)
        return beam / first
    cure = "Write beam: {path: ..., normalize: true} to divide it by its first value."
    if beam.max() < _FAR or abs(beam[LMIN]) > 1 / _FAR:
        raise InputError(
            f"{path}: B_ℓ is {beam[LMIN]:.3g} at ℓ = 2, and the matrices would hold that as a "
            f"gain. It may be normalized to its solid angle, as ACT's are. {cure}"
        )
    if not 0.8 < beam[LMIN] < 1.2:
        note.assumed(
            "%s: B_ℓ is %.3g at ℓ = 2, not near 1; it is used as it is. %s", path, beam[LMIN], cure
        )
    return beam


def _quantity(path: str | Path, table: BeamTable, index: int, setting: str | None) -> str:
    named = beam_label(table.names[index]).quantity
    commented = stated_beam_quantities(table.comments)
    stated = None
    if named in (AMPLITUDE, SQUARE):
        # Comments may describe another column, but then that column's name says so too.
        others = {beam_label(name).quantity for name in table.names.values()}
        if named in commented or commented <= others | {EITHER}:
            stated = named
    elif commented in ({AMPLITUDE}, {SQUARE}):
        (stated,) = commented
    elif not named and not commented:
        return setting or AMPLITUDE
    if chosen := choose(path, "quantity", setting, stated, BEAM_QUANTITIES):
        return chosen
    if {named, *commented} <= {None, EITHER}:
        cause = "its labels speak of a window function or power, which may be B_ℓ or its square"
    else:
        cause = "its labels mention both B_ℓ and its square"
    raise InputError(f"{path}: {cause}. {_SET_QUANTITY}")


def _choose_columns(
    path: str | Path,
    table: BeamTable,
    column: str | int | None,
    polarization_column: str | int | None,
    quantity: str | None,
) -> tuple[int, int]:
    """The positions of the temperature and polarization beams."""
    labels = {i: beam_label(name) for i, name in table.names.items()}
    second = None
    if polarization_column is not None:
        second = pick_column(path, "polarization_column", polarization_column, table.names)
    beams = _distinct_beams(table, quantity)
    polarized = [i for i in beams if labels[i].role == POLARIZATION]
    if column is not None:
        first = pick_column(path, "column", column, table.names)
    else:
        rivals = [i for i in beams if labels[i].role == TEMPERATURE]
        rivals = rivals or _of_like_size(table, [i for i in beams if i not in (*polarized, second)])
        rivals = rivals or (polarized if second is None else [second])
        if second is None and not polarized and _are_healpy_beams(table, rivals):
            return rivals[0], rivals[1]
        if len(rivals) != 1:
            listed = list_columns({i: table.names[i] for i in rivals or table.names})
            raise InputError(
                f"{path}: nothing shows which of the columns {listed} is the beam. Set column to "
                "one of them, and set polarization_column too if polarization has its own."
            )
        (first,) = rivals
    if second is not None:
        return first, second
    unexplained = column is None and _of_like_size(table, [first, *set(beams) - {first}])[1:]
    if not (polarized or unexplained) or labels[first].role == POLARIZATION:
        return first, first
    same_band = [i for i in polarized if labels[i].band == labels[first].band]
    if len(beams) == 2 and polarized and not (labels[first].band and labels[polarized[0]].band):
        same_band = polarized
    if len(same_band) != 1:
        raise InputError(
            f"{path}: nothing shows which polarization beam goes with column {first + 1}. "
            f"Set polarization_column to one of {list_columns(table.names)}."
        )
    return first, same_band[0]


def _distinct_beams(table: BeamTable, quantity: str | None) -> list[int]:
    """The columns that may be beams. Of a beam and its labelled square, one is kept."""
    labels = {i: beam_label(name) for i, name in table.names.items()}
    beams = [
        i
        for i, label in labels.items()
        if label.role not in (UNUSED, ANGLE)
        and (label.role or np.isfinite(table.values[:, i]).any())
    ]
    spare = set()
    for square in (i for i in beams if labels[i].quantity in (SQUARE, EITHER)):
        for root in (i for i in beams if labels[i].quantity in (AMPLITUDE, None)):
            alike = (labels[root].role, labels[root].band) == (
                labels[square].role,
                labels[square].band,
            )
            if alike and np.allclose(
                table.values[:, root] ** 2, table.values[:, square], atol=1e-3
            ):
                spare.add(root if quantity == SQUARE else square)
    return [i for i in beams if i not in spare]


def _of_like_size(table: BeamTable, columns: list[int]) -> list[int]:
    """Leave out the later columns that are errors: at ℓ = 2, they are far below the first."""
    size = np.abs(table.values[LMIN - int(table.ell[0]), columns])
    return [
        i
        for i, value in zip(columns, size, strict=True)
        if not value < 0.2 * size[0] or (table.names[i] and beam_label(table.names[i]).quantity)
    ]


def _are_healpy_beams(table: BeamTable, columns: list[int]) -> bool:
    """Whether unnamed columns differ by constant factors, as those of `healpy.gauss_beam` do."""
    if len(columns) < 2 or any(table.names[i] for i in columns):
        return False
    beams = table.values[:, columns]
    factors = beams[LMIN - int(table.ell[0])]
    if not 0 < factors[0] <= factors[1] < 1.2 * factors[0]:
        return False
    from_quadrupole = beams[table.ell >= LMIN] / factors
    return bool(np.allclose(from_quadrupole, from_quadrupole[:, :1], rtol=0, atol=2e-6))
