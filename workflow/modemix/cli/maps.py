"""Subcommands that work on maps and masks."""

import logging
import tempfile
from argparse import BooleanOptionalAction, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from modemix.cli.arguments import add_command, add_map_reading
from modemix.cli.outputs import require_new_name
from modemix.config import Config, load_config, parse_config
from modemix.config.geometry import settings_of
from modemix.config.load import overlay
from modemix.config.parts import OBSERVER, MaskBox, keys_of
from modemix.errors import InputError
from modemix.experiment.experiment import Experiment
from modemix.files.maps.sky import SkyMap, load_map
from modemix.files.maps.writing import write_map
from modemix.files.settings import read_settings
from modemix.files.tables.spectra import write_spectra
from modemix.grids import Grid
from modemix.settings import FRAMES, lower

log = logging.getLogger("modemix")


def register(commands: Any) -> None:
    parsers = {one: add_command(commands, one) for one in (estimate, mask)}
    for parser in parsers.values():
        parser.add_argument("-o", "--output", required=True)

    parser = parsers[estimate]
    parser.add_argument("map")
    parser.add_argument("map2", nargs="?")
    parser.add_argument(
        "--config", help="for its mask, lmax, bins and estimator; flags override it"
    )
    parser.add_argument("--mask", help="a map of weights, or full_sky")
    parser.add_argument("--apodize", type=float, help="degrees over which the mask is tapered")
    parser.add_argument("--taper", help="C1 or C2")
    parser.add_argument("--hits", help="a map that the mask is multiplied by")
    parser.add_argument("--lmax", type=int)
    parser.add_argument("--estimator", dest="kind", help="polspice, spice, anafast or master")
    parser.add_argument("--bins", nargs="+", help="master's: their edges, or a file")
    parser.add_argument("--bin-weights", help="master's: uniform or dl")
    for name in "eb":
        parser.add_argument(f"--purify-{name}", action=BooleanOptionalAction, help="master's")
    parser.add_argument("--margin", type=float, help="master's: degrees read beyond the mask")
    parser.add_argument("--iterations", type=int, help="master's, as NaMaster's n_iter")
    parser.add_argument("--window", help="taper, cosine or gaussian")
    parser.add_argument("--sigma", type=float, help="degrees")
    parser.add_argument("--theta-max", type=float, help="degrees")
    parser.add_argument("--no-decouple", dest="decouple", action="store_const", const=False)
    parser.add_argument("--nlmax", type=int, help="where the estimator's own spectra end")
    parser.add_argument("--beam", help="to correct for: a FWHM in arcminutes, a file, or NO")
    parser.add_argument(
        "--pixelfile", nargs="?", const=True, help="correct for the pixels: YES, NO or a file"
    )
    for name, removed in (("subav", "mean"), ("subdipole", "mean and dipole")):
        parser.add_argument(f"--{name}", action=BooleanOptionalAction, help=f"remove T's {removed}")
    add_map_reading(parser)

    parsers[mask].add_argument(
        "config", nargs="?", default="config.yaml", help="default: config.yaml"
    )
    parsers[mask].add_argument(
        "--temperature", action="store_true", help="T's, if Q and U's differs"
    )


def _names_observer(mask: Any) -> bool:
    """Whether a mask's settings, as they were written, take hits from the observer."""
    return isinstance(mask, dict) and any(
        lower(value) == OBSERVER or _names_observer(value) for value in mask.values()
    )


def _shaped(mask: Any, shaping: dict[str, Any]) -> Any:
    """A mask's settings, with these keys added to each of its weights."""
    if keys_of(mask) & {"temperature", "polarization"}:
        return {key: _shaped(one, shaping) for key, one in mask.items()}
    if lower(mask) == "full_sky":
        return shaping if "hits" in shaping else mask
    written = {"path": mask} if isinstance(mask, str) else mask
    return {lower(key): value for key, value in written.items()} | shaping


def _estimate_settings(arguments: Namespace, grid: Grid, frame: str | None) -> dict[str, Any]:
    given = read_settings(arguments.config) if arguments.config else {}
    settings = {str(key).lower(): value for key, value in given.items()}
    keys = ["nside", "geometry", "lmax", "frame", "mask", "estimator"]
    own = {"nside": grid.nside} if grid.nside else {"geometry": settings_of(grid, frame)}
    wanted = {key: settings[key] for key in keys if key in settings}
    if not any(settings.get(key) is not None for key in ("nside", "geometry")):
        wanted |= own
    if not arguments.config:
        wanted["frame"] = next(
            (name for name, letter in FRAMES.items() if letter == frame), "equatorial"
        )

    def flags(*names: str) -> dict[str, Any]:
        return {
            name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
        }

    def of_config(*names: str) -> dict[str, Any]:
        return {name: settings[name] for name in names if name in settings}

    estimator = flags("kind", "window", "sigma", "theta_max", "decouple")
    estimator |= flags("nlmax", "beam", "pixelfile", "subav", "subdipole")
    estimator |= flags("purify_e", "purify_b", "iterations", "margin")
    if estimator and isinstance(wanted.get("estimator"), str):
        wanted["estimator"] = {"kind": wanted["estimator"]}
    wanted = overlay(
        wanted, flags("mask", "lmax") | ({"estimator": estimator} if estimator else {})
    )
    if shaping := flags("apodize", "taper", "hits"):
        wanted["mask"] = _shaped(wanted.get("mask") or {"ra": MaskBox().ra}, shaping)
    scans = _names_observer(wanted.get("mask"))
    wanted |= of_config("observer", "receivers") if scans else {"observer": "identity"}
    source, bins = arguments.config or "options", flags("bins", "bin_weights")
    if not parse_config(wanted, source, check_bins=False).estimator.needs_bins:
        if bins:
            raise InputError("--bins: only --estimator master gives bandpowers. Remove the bins.")
        return wanted
    if len(bins.get("bins", ())) == 1:
        (bins["bins"],) = bins["bins"]
    return wanted | of_config("bins", "bin_weights") | bins


def _estimate_config(arguments: Namespace, sky: SkyMap) -> Config:
    settings, source = _estimate_settings(arguments, sky.grid, sky.frame), arguments.config
    config = parse_config(settings, source or "options", check_bins=False)
    return parse_config(settings, source or "options") if config.estimator.needs_bins else config


def estimate(arguments: Namespace) -> None:
    """Take the spectra of a map, or between two, with the estimator that the matrices hold."""
    require_new_name(arguments, arguments.map, arguments.map2, arguments.mask, arguments.config)
    reading = {
        key: getattr(arguments, key) for key in ("column", "ordering", "convention", "frame")
    }
    skies = [load_map(path, **reading) for path in (arguments.map, arguments.map2) if path]
    config = _estimate_config(arguments, skies[0])
    require_new_name(arguments, *map(str, config.estimator.files()))
    require_new_name(arguments, *(one.path for one in config.mask_files))
    maps = [sky.placed(config.grid, FRAMES[config.frame], arguments.units) for sky in skies]
    estimator = Experiment(config, Path(tempfile.gettempdir())).estimator
    cautions = estimator.cautions()
    for caution in cautions:
        log.warning("Warning: %s", caution)
    cl, bins = estimator.of_maps(maps[0], maps[1] if arguments.map2 else None), estimator.bins
    used = f"estimator: {config.estimator.model_dump()}; mask: {config.model_dump()['mask']}"
    if bins:
        used += f"; bins: {list(bins.edges)}; bin_weights: {bins.weighting}"
    ell = bins.centers if bins else np.arange(cl.shape[1])
    write_spectra(arguments.output, ell, cl, notes=[used, *cautions])
    rows = f"{len(bins)} bandpowers" if bins else f"ℓ = 0 to {config.output_lmax}"
    print(f"{arguments.output}: {rows}; {used}")


def mask(arguments: Namespace) -> None:
    """Write a config's mask, with its taper and hits, as a FITS map for other programs."""
    config = load_config(arguments.config)
    require_new_name(arguments, arguments.config, *(one.path for one in config.mask_files))
    weights = Experiment(config, Path(tempfile.gettempdir())).weights[
        int(not arguments.temperature)
    ]
    grid, frame = config.grid, FRAMES[config.frame]
    stored = grid.as_stored(weights)
    write_map(arguments.output, stored, unit="", dtype=np.float64, frame=frame, grid=grid)
    print(f"{arguments.output}: weights above zero on {grid.sky_share(weights > 0):.2%} of the sky")
