"""Subcommands that work on spectra and matrices."""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from modemix.bins import Bins
from modemix.cli import maps
from modemix.cli.arguments import add_command
from modemix.cli.outputs import require_new_name
from modemix.config.parts import TheoryFile
from modemix.errors import InputError
from modemix.experiment import inputs
from modemix.files.tables.spectra import read_spectra, write_spectra
from modemix.products.matrices import read_matrix, write_matrix
from modemix.products.soopercool import write_soopercool
from modemix.report.summary import describe_matrix
from modemix.spectra import Array, dl_factor
from modemix.transfer.binning import bin_matrix
from modemix.transfer.matrix import TransferMatrix

log = logging.getLogger("modemix")
_SOLVER_OPTIONS = {"cutoff": float, "rank": int, "tolerance": float, "max_iterations": int}


def _add_reading(parser: ArgumentParser) -> None:
    parser.add_argument("--columns", help="of a table with no header, such as ell,TT,EE,BB,TE")
    parser.add_argument("--quantity", help="cl or dl, if the file does not say")
    parser.add_argument("--units", help="uK2, mK2, K2 or dimensionless, if the file does not say")


def _reading(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("columns", "quantity", "units")}


def register(commands: Any) -> None:
    maps.register(commands)
    every = (apply, solve, rebin, expand, soopercool, info)
    parsers = {one: add_command(commands, one) for one in every}
    for one in (apply, solve, rebin, expand, soopercool, info):
        parsers[one].add_argument("matrix")
    for one in (apply, solve, rebin, expand, soopercool):
        parsers[one].add_argument("-o", "--output", required=True)

    parsers[soopercool].add_argument("--theory", help="of the skies: a file, lcdm or dust")
    _add_reading(parsers[soopercool])

    parsers[apply].add_argument("theory")
    parsers[solve].add_argument("spectra")
    for one in (apply, solve):
        parsers[one].add_argument("--errors", action="store_true", help="add the matrix's errors")
        _add_reading(parsers[one])
    parsers[solve].add_argument("--method", help="direct, tsvd or bicgstab")
    parsers[solve].add_argument("--guess", help="a theory file to start from")
    parsers[solve].add_argument("--only", help="the spectra to solve for, such as EE,BB")
    for name, kind in _SOLVER_OPTIONS.items():
        parsers[solve].add_argument(f"--{name.replace('_', '-')}", type=kind)

    parsers[rebin].add_argument("--edges", type=int, nargs="+", required=True)
    parsers[rebin].add_argument("--weights", default="uniform", help="uniform or dl")
    parsers[rebin].add_argument("--fiducial", help="a theory file; default: the matrix's")
    _add_reading(parsers[rebin])


def _read_theory(path: str, matrix: TransferMatrix, **reading: Any) -> Array:
    columns = reading.get("columns")
    reading["columns"] = columns.split(",") if columns else None
    return inputs.theory(TheoryFile(path=path, **reading), matrix.input_length, "theory")


def apply(arguments: Namespace) -> None:
    """Predict the observed spectra of a theory: a file, lcdm or dust."""
    require_new_name(arguments, arguments.matrix, arguments.theory)
    matrix = read_matrix(arguments.matrix)
    cl = _read_theory(arguments.theory, matrix, **_reading(arguments))
    errors = matrix.apply_error(cl) if arguments.errors else None
    notes = [f"{arguments.matrix} applied to {arguments.theory}", *matrix.cautions]
    write_spectra(arguments.output, matrix.ell_out, matrix.apply(cl), notes=notes, errors=errors)


def _on_rows(matrix: TransferMatrix, path: str, ell: Array, cl: Array) -> Array:
    """Measured spectra as the solver takes them: the matrix's bandpowers, or C_ℓ from ℓ = 0."""
    if matrix.bins and len(ell) == len(matrix.bins) and np.allclose(ell, matrix.ell_out, atol=0.51):
        return cl
    unfit = (
        f"{path}: its {len(ell)} rows, from ℓ = {ell[0]:g} to {ell[-1]:g}, do not fit the matrix"
    )
    centers = ", ".join(f"{center:g}" for center in matrix.ell_out)
    if matrix.is_decoupled:
        raise InputError(f"{unfit}. Give MASTER's bandpowers at ℓ = {centers}.")
    length = matrix.bins.edges[-1] if matrix.bins else matrix.input_length
    last = length - 1
    if not matrix.bins:
        # Spectra may end at the estimator's nlmax, above which the matrix's rows are zero.
        last = min(last, np.flatnonzero(matrix.values.any(axis=(0, 2, 3))).max(initial=0))
    if ell[0] > 2 or ell[-1] < last or not np.array_equal(ell, np.arange(int(ell[0]), ell[-1] + 1)):
        bins = f"bandpowers at ℓ = {centers}, or " * bool(matrix.bins)
        raise InputError(f"{unfit}. Give {bins}every multipole from 2 to {last}.")
    return np.pad(cl, ((0, 0), (int(ell[0]), max(length - 1 - int(ell[-1]), 0))))


def _holds_dl(arguments: Namespace, cl: Array) -> bool:
    """Whether the file that was read as `cl` holds D_ℓ: being told so would change nothing."""
    with suppress(InputError), _silenced():
        as_dl = read_spectra(arguments.spectra, **_reading(arguments) | {"quantity": "dl"})[1]
        return np.array_equal(as_dl, cl)
    return False


@contextmanager
def _silenced() -> Iterator[None]:
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def _read_observed(arguments: Namespace, matrix: TransferMatrix) -> Array:
    ell, cl = read_spectra(arguments.spectra, **_reading(arguments))
    observed, bins = _on_rows(matrix, arguments.spectra, ell, cl), matrix.bins
    if matrix.is_decoupled and bins and bins.weighting == "dl" and _holds_dl(arguments, cl):
        # The reader divides by ℓ(ℓ+1)/2π at each bin's centre, and a bandpower needs its mean.
        means = Bins(bins.edges).average(dl_factor(np.arange(bins.edges[-1])))
        return observed * dl_factor(ell) / means
    return observed


def solve(arguments: Namespace) -> None:
    """Recover true spectra from observed ones."""
    require_new_name(arguments, arguments.matrix, arguments.spectra, arguments.guess)
    matrix = read_matrix(arguments.matrix)
    observed = _read_observed(arguments, matrix)
    options = {
        name: value for name in _SOLVER_OPTIONS if (value := getattr(arguments, name)) is not None
    }
    if arguments.guess:
        options["guess"] = _read_theory(arguments.guess, matrix)
    if arguments.only:
        options["spectra"] = arguments.only.replace(",", " ").split()
    found = matrix.solution(observed, arguments.method, **options)
    errors = found.error if arguments.errors else None
    write_spectra(
        arguments.output,
        found.ell,
        found.cl,
        notes=[found.describe(), *matrix.cautions],
        errors=errors,
    )
    print(found.describe())


def rebin(arguments: Namespace) -> None:
    """Make J_bb′ for any bins and fiducial from an ℓ-by-ℓ matrix, with no new simulation."""
    require_new_name(arguments, arguments.matrix, arguments.fiducial)
    matrix = read_matrix(arguments.matrix)
    fiducial = (
        _read_theory(arguments.fiducial, matrix, **_reading(arguments))
        if arguments.fiducial
        else None
    )
    bins = Bins(tuple(arguments.edges), arguments.weights.lower())
    write_matrix(arguments.output, bin_matrix(matrix, bins, fiducial=fiducial))


def expand(arguments: Namespace) -> None:
    """Write a matrix with every element and error, for programs that read FITS without modemix."""
    require_new_name(arguments, arguments.matrix)
    write_matrix(arguments.output, read_matrix(arguments.matrix))


def soopercool(arguments: Namespace) -> None:
    """Write the transfer function for each bin that SOOPERCOOL reads, from a MASTER matrix."""
    require_new_name(arguments, arguments.matrix, arguments.theory)
    matrix = read_matrix(arguments.matrix)
    cl = _read_theory(arguments.theory, matrix, **_reading(arguments)) if arguments.theory else None
    write_soopercool(arguments.output, matrix, cl=cl)
    for caution in matrix.cautions:
        log.warning("Warning: %s", caution)


def info(arguments: Namespace) -> None:
    """Describe a matrix: its axes, how it was made, and how good it is."""
    print(describe_matrix(read_matrix(arguments.matrix)))
