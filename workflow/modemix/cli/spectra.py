"""Subcommands that work on maps, spectra and matrices."""

import tempfile
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from modemix.bins import Bins
from modemix.cli.arguments import add_command
from modemix.config import inputs, parse_config
from modemix.config.experiment import Experiment
from modemix.config.load import overlay
from modemix.config.parts import TheoryFile
from modemix.errors import InputError
from modemix.files.maps import load_map
from modemix.files.settings import read_settings
from modemix.files.spectra import read_spectra, write_spectra
from modemix.products.matrices import read_matrix, write_matrix
from modemix.report.summary import describe_matrix
from modemix.spectra import Array
from modemix.transfer.binning import bin_matrix
from modemix.transfer.matrix import TransferMatrix

_SOLVER_OPTIONS = {"cutoff": float, "rank": int, "tolerance": float, "max_iterations": int}


def _add_reading(parser: ArgumentParser) -> None:
    parser.add_argument("--columns", help="of a table with no header, such as ell,TT,EE,BB,TE")
    parser.add_argument("--quantity", help="cl or dl, if the file does not say")
    parser.add_argument("--units", help="uK2, mK2, K2 or dimensionless, if the file does not say")


def _reading(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("columns", "quantity", "units")}


def register(commands: Any) -> None:
    every = (estimate, apply, solve, rebin, expand, info)
    parsers = {one: add_command(commands, one) for one in every}
    for one in (apply, solve, rebin, expand, info):
        parsers[one].add_argument("matrix")
    for one in (estimate, apply, solve, rebin, expand):
        parsers[one].add_argument("-o", "--output", required=True)

    parser = parsers[estimate]
    parser.add_argument("map")
    parser.add_argument("map2", nargs="?")
    parser.add_argument("--config", help="for its mask, lmax and estimator; the flags override it")
    parser.add_argument("--mask", help="a HEALPix file of weights, or full_sky")
    parser.add_argument("--lmax", type=int)
    parser.add_argument("--estimator", dest="kind", help="polspice, spice or anafast")
    parser.add_argument("--window", help="taper, cosine or gaussian")
    parser.add_argument("--sigma", type=float, help="degrees")
    parser.add_argument("--theta-max", type=float, help="degrees")
    parser.add_argument("--no-decouple", dest="decouple", action="store_const", const=False)
    parser.add_argument("--nlmax", type=int, help="PolSpice's; spectra are zero above it")
    parser.add_argument("--beam", help="to correct for: a FWHM in arcminutes, a file, or NO")
    parser.add_argument(
        "--pixelfile", nargs="?", const=True, help="correct for the pixels: YES, NO or a file"
    )
    for name, removed in (("subav", "mean"), ("subdipole", "mean and dipole")):
        parser.add_argument(f"--{name}", action=BooleanOptionalAction, help=f"remove T's {removed}")
    parser.add_argument("--units", help="K, mK or uK, if the maps do not say")
    parser.add_argument("--ordering", help="ring or nested, if the maps do not say")
    parser.add_argument("--column", help="the maps' columns: one for T, or three as T,Q,U")
    parser.add_argument("--convention", help="cosmo or iau, if the maps do not say")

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


def _require_new_name(arguments: Namespace, *read: str | None) -> None:
    if any(name and Path(name).resolve() == Path(arguments.output).resolve() for name in read):
        raise InputError(f"{arguments.output}: it is also an input. Give the output another name.")


def _estimate_settings(arguments: Namespace, nside: int, frame: str | None) -> dict[str, Any]:
    given = read_settings(arguments.config) if arguments.config else {"nside": nside}
    settings = {str(key).lower(): value for key, value in given.items()}
    wanted: dict[str, Any] = {
        key: settings[key]
        for key in ("nside", "lmax", "frame", "mask", "estimator")
        if key in settings
    }
    wanted = {"nside": nside, "observer": "identity"} | wanted
    if not arguments.config:
        wanted["frame"] = next(
            (name for name, letter in inputs.FRAMES.items() if letter == frame), "equatorial"
        )

    def flags(*names: str) -> dict[str, Any]:
        return {
            name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
        }

    estimator = flags("kind", "window", "sigma", "theta_max", "decouple")
    estimator |= flags("nlmax", "beam", "pixelfile", "subav", "subdipole")
    return overlay(wanted, flags("mask", "lmax") | ({"estimator": estimator} if estimator else {}))


def estimate(arguments: Namespace) -> None:
    """Take the spectra of a map, or between two, with the estimator that the matrices hold."""
    _require_new_name(arguments, arguments.map, arguments.map2, arguments.mask, arguments.config)
    reading = {key: getattr(arguments, key) for key in ("column", "ordering", "convention")}
    skies = [load_map(path, **reading) for path in (arguments.map, arguments.map2) if path]
    settings = _estimate_settings(arguments, skies[0].nside, skies[0].frame)
    config = parse_config(settings, arguments.config or "options", check_bins=False)
    _require_new_name(arguments, *map(str, config.estimator.files()))
    maps = [
        inputs.in_microkelvin(sky, arguments.units, config.nside, config.frame) for sky in skies
    ]
    estimator = Experiment(config, Path(tempfile.gettempdir())).estimator
    cl = estimator.of_maps(maps[0], maps[1] if arguments.map2 else None)
    used = f"estimator: {config.estimator.model_dump()}; mask: {config.model_dump()['mask']}"
    write_spectra(arguments.output, np.arange(cl.shape[1]), cl, notes=[used])
    print(f"{arguments.output}: ℓ = 0 to {config.output_lmax}; {used}")


def _read_theory(path: str, matrix: TransferMatrix, **reading: Any) -> Array:
    columns = reading.get("columns")
    reading["columns"] = columns.split(",") if columns else None
    return inputs.theory(TheoryFile(path=path, **reading), matrix.input_length, "theory")


def apply(arguments: Namespace) -> None:
    """Predict the observed spectra of a theory: a file, lcdm or dust."""
    _require_new_name(arguments, arguments.matrix, arguments.theory)
    matrix = read_matrix(arguments.matrix)
    cl = _read_theory(arguments.theory, matrix, **_reading(arguments))
    errors = matrix.apply_error(cl) if arguments.errors else None
    notes = [f"{arguments.matrix} applied to {arguments.theory}", *matrix.cautions]
    write_spectra(arguments.output, matrix.ell_out, matrix.apply(cl), notes=notes, errors=errors)


def _on_rows(matrix: TransferMatrix, path: str, ell: Array, cl: Array) -> Array:
    """Measured spectra as the solver takes them: the matrix's bandpowers, or C_ℓ from ℓ = 0."""
    if matrix.bins and len(ell) == len(matrix.bins) and np.allclose(ell, matrix.ell_out, atol=0.51):
        return cl
    length = matrix.bins.edges[-1] if matrix.bins else matrix.input_length
    last = length - 1
    if not matrix.bins:
        # Spectra may end at the estimator's nlmax, above which the matrix's rows are zero.
        last = min(last, np.flatnonzero(matrix.values.any(axis=(0, 2, 3))).max(initial=0))
    if ell[0] > 2 or ell[-1] < last or not np.array_equal(ell, np.arange(int(ell[0]), ell[-1] + 1)):
        bins = f"bandpowers at ℓ = {', '.join(f'{c:g}' for c in matrix.ell_out)}, or " * bool(
            matrix.bins
        )
        raise InputError(
            f"{path}: its {len(ell)} rows, from ℓ = {ell[0]:g} to {ell[-1]:g}, do not fit the "
            f"matrix. Give {bins}every multipole from 2 to {last}."
        )
    return np.pad(cl, ((0, 0), (int(ell[0]), max(length - 1 - int(ell[-1]), 0))))


def solve(arguments: Namespace) -> None:
    """Recover true spectra from observed ones."""
    _require_new_name(arguments, arguments.matrix, arguments.spectra, arguments.guess)
    matrix = read_matrix(arguments.matrix)
    observed = _on_rows(
        matrix, arguments.spectra, *read_spectra(arguments.spectra, **_reading(arguments))
    )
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
    _require_new_name(arguments, arguments.matrix, arguments.fiducial)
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
    _require_new_name(arguments, arguments.matrix)
    write_matrix(arguments.output, read_matrix(arguments.matrix))


def info(arguments: Namespace) -> None:
    """Describe a matrix: its axes, how it was made, and how good it is."""
    print(describe_matrix(read_matrix(arguments.matrix)))
