"""`modemix fit`: a quick look at r."""

import json
import sys
from argparse import BooleanOptionalAction, Namespace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from modemix.cli.arguments import add_command
from modemix.errors import InputError

_FILE = "bandpowers/bandpowers.fits"


def _located(given: str) -> Path:
    """The bandpowers' file, from itself, its results folder, or the config that names that."""
    from modemix.config import load_config

    path = Path(given)
    if path.suffix.lower() in (".yaml", ".yml", ".json"):
        path = Path(load_config(path).results)
    elif path.is_file() or path.suffix.lower() == ".fits":
        return path
    for found in (path / _FILE, path / Path(_FILE).name):
        if found.is_file():
            return found
    raise InputError(
        f"{path / _FILE}: no such file. Give the config `data` and run the workflow, or name the "
        "bandpowers' file."
    )


def fit(arguments: Namespace) -> None:
    """Fit r and the foregrounds to the BB bandpowers, with no sampler."""
    from modemix.likelihood.fit import MATRICES, fit_each_way
    from modemix.likelihood.moving_covariance import measured_pairs
    from modemix.products.bandpowers import read_bandpowers
    from modemix.sky.models import FOREGROUNDS

    default = "config.yaml" if Path("config.yaml").exists() else "results"
    found = read_bandpowers(_located(arguments.bandpowers or default))
    options = {key: getattr(arguments, key) for key in ("synchrotron", "free_beta", "lmin", "lmax")}
    fits = fit_each_way(found, dust=not arguments.no_dust, **options)
    if problem := fits["full"].problem:
        print(f"Warning: {problem}", file=sys.stderr if arguments.json else sys.stdout)
    if arguments.json:
        numbers = {
            way: {k: v if np.isfinite(v) else None for k, v in vars(one).items() if k != "model"}
            for way, one in fits.items()
        }
        print(json.dumps(numbers, indent=2))
        return
    best = fits.pop("full")
    fitted = ", ".join(compress(found.pairs, measured_pairs(found)))
    print(f"BB of {fitted}, through the full windows:")
    print(f"  r = {best.r:.4f} ± {best.r_error:.4f}")
    for name, kind in FOREGROUNDS.items():
        if error := getattr(best, f"{name}_error"):
            is_known = all(found.info["frequencies"].values())
            where = f"at {kind.pivot:g} GHz" if is_known else "in this band"
            value = f"{getattr(best, name):.3g} ± {error:.2g}"
            print(f"  {name} = {value} μK² (D_ℓ of BB at ℓ = 80, {where})")
    if best.beta_error:
        print(f"  β of dust = {best.beta:.3f} ± {best.beta_error:.3f}")
    print(
        f"  χ² = {best.chi2:.1f} for {best.degrees_of_freedom} degrees of freedom; "
        f"the probability of a larger one is {best.probability:.2g}"
    )
    for way, other in fits.items():
        shift = (other.r - best.r) / best.r_error
        print(f"With {MATRICES[way]}: r = {other.r:.4f}, a shift of {shift:+.2f}σ")


def register(commands: Any) -> None:
    parser = add_command(commands, fit)
    parser.add_argument(
        "bandpowers",
        nargs="?",
        help="their file, a results folder or a config (default: config.yaml)",
    )
    parser.add_argument("--no-dust", action="store_true", help="do not fit dust")
    parser.add_argument(
        "--synchrotron",
        action=BooleanOptionalAction,
        help="fit synchrotron (default: if data.synchrotron has an amplitude)",
    )
    parser.add_argument("--free-beta", action="store_true", help="fit the dust's spectral index")
    parser.add_argument("--lmin", type=float, default=0, help="leave out bins centred below this")
    parser.add_argument("--lmax", type=float, default=np.inf, help="and those above this")
    parser.add_argument("--json", action="store_true", help="print the numbers as JSON")
