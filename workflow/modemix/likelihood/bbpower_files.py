"""Bandpowers as BBPower's component separation reads them: three SACC files, and configs."""

from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from modemix.bandpowers.fields import FieldPairs, Fields
from modemix.bandpowers.result import Bandpowers
from modemix.files.atomic import atomic_path, write_text
from modemix.likelihood.cobaya_files import filled
from modemix.likelihood.cobaya_inputs import BETA_PRIORS, prior_range
from modemix.likelihood.fit import Fit
from modemix.likelihood.model import ModelSpectra, foregrounds_in
from modemix.products.sacc_file import (
    through_own_windows,
    tracer_name,
    without_leakage,
    write_spectra_as_sacc,
)
from modemix.sky.models import Dust, Foreground
from modemix.sky.theory import DUST_PIVOT
from modemix.spectra import Array, dl_factor, spectrum_index

FORMAT_VERSION = 1
_HEADER = f"modemix files for BBPower, format {FORMAT_VERSION}"
FILES = {
    "cells_coadded": "cells_coadded.fits",
    "cells_coadded_cov": "cells_coadded.fits",
    "cells_noise": "cells_noise.fits",
    "cells_fiducial": "cells_fiducial.fits",
}
_TEMPLATES = "cmb_r0.dat", "cmb_r1.dat"
#: All that is written.
NAMES = (*FILES.values(), *_TEMPLATES, "config.yml", "config_angles.yml")
# The error of a spectrum that is not measured, over its sky and noise power.
_NO_WEIGHT = 1e4
_ANGLE_PRIOR = 5.0  # degrees


def write_bbpower(folder: Path, bandpowers: Bandpowers, quick: Fit) -> None:
    """For bandpowers with polarization, whose bands all have a frequency."""
    fields, fiducial = Fields(bandpowers), bandpowers.fiducial
    assert fiducial is not None
    # BBPower sorts tracers by name, and wants each spectrum once, with no temperature.
    ordered = [(band, mode) for band in sorted(bandpowers.bands, key=tracer_name) for mode in "EB"]
    held = [*map(spectrum_index, bandpowers.spectra)]
    every = combinations_with_replacement(ordered, 2)
    pairs = [(one, two) for one, two in every if spectrum_index(one[1] + two[1]) in held]
    expected = fields.matrices(through_own_windows(bandpowers, fiducial))
    data = filled(bandpowers, without_leakage(bandpowers, fiducial), expected)
    covariance = _covariance(fields, pairs, np.abs(expected) + np.abs(fields.effective_noise()))
    for key, values, errors, note in (
        ("cells_coadded", data, covariance, "Corrected C_l, with the total covariance."),
        ("cells_fiducial", expected, None, "The fiducial through the windows."),
        ("cells_noise", fields.noise_for_hl(data, expected), None, "Noise, and E leaked into B."),
    ):
        write_spectra_as_sacc(folder / FILES[key], bandpowers, pairs, values, errors, note)
    model = ModelSpectra.of(bandpowers, dust=False)
    for r, name in enumerate(_TEMPLATES):
        ell = np.arange(1, model.base.shape[1])
        table = np.column_stack([ell, (model.spectra(r)[:4, 1:] * dl_factor(ell)).T])
        with atomic_path(folder / name) as scratch:
            np.savetxt(scratch, table, fmt="%.10g", header=f"{_HEADER}\nell TT EE BB TE, as D_l")
    _write_config(folder / "config.yml", bandpowers, quick, angles=False)
    if "EB" in bandpowers.spectra:
        _write_config(folder / "config_angles.yml", bandpowers, quick, angles=True)


def _covariance(fields: Fields, pairs: FieldPairs, power: Array) -> Array:
    """BBPower needs every spectrum. One that is not measured gets an error that no model feels."""
    first, second = (fields.rows(power, [(pair[side],) * 2 for pair in pairs]) for side in (0, 1))
    covariance, known = (
        np.diag(_NO_WEIGHT**2 * (first * second).ravel()),
        [two for two in pairs if fields.is_measured(*two)],
    )
    rows = np.repeat([pair in known for pair in pairs], len(power))
    covariance[np.ix_(rows, rows)] = fields.covariance(known, total=True)
    return covariance


def _fixed(name: str, value: float) -> list[object]:
    return [name, "fixed", [float(value)]]


def _gaussian(name: str, value: float, error: float) -> list[object]:
    return [name, "Gaussian", [float(value), error]]


def _flat(name: str, value: float, error: float) -> list[object]:
    """A negative amplitude can leave the model with no logarithm, and the minimizer lost."""
    if not error:
        return _fixed(name, 0)
    return [name, "tophat", [0.0, float(f"{max(value, error):.3g}"), prior_range(value, error)]]


def _component(foreground: Foreground, quick: Fit) -> dict[str, Any]:
    """Its amplitude is free if the `quick` fit has it, and its index if that has both."""
    name, letter = foreground.name, foreground.name[0]
    value, error = getattr(quick, name), getattr(quick, f"{name}_error")

    def power_law(spectrum: str, ratio: float) -> dict[str, object]:
        return {
            f"amp_{letter}_{spectrum}": _flat("amp", ratio * value, max(ratio, 1) * error),
            f"alpha_{letter}_{spectrum}": _fixed("alpha", foreground.slope),
            f"l0_{letter}_{spectrum}": _fixed("ell0", DUST_PIVOT),
        }

    index = "beta_d" if isinstance(foreground, Dust) else "beta_pl", foreground.beta
    beta = _gaussian(*index, BETA_PRIORS[name]) if quick.synchrotron_error else _fixed(*index)
    sed = {f"beta_{letter}": beta, f"nu0_{letter}": _fixed("nu0", foreground.pivot)}
    if isinstance(foreground, Dust):
        sed["temp_d"] = _fixed("temp", foreground.temperature)
    return {
        "name": name.capitalize(),
        "sed": name.capitalize(),
        "cl": {"EE": "ClPowerLaw", "BB": "ClPowerLaw"},
        "sed_parameters": sed,
        "cl_parameters": {"EE": power_law("ee", foreground.ee_ratio), "BB": power_law("bb", 1)},
    }


def _systematics(tracers: list[str], *, angles: bool) -> dict[str, object]:
    """BBPower cannot rotate B without E, even by an angle of 0."""

    def parameters(tracer: str) -> dict[str, object]:
        angle = {f"angle_{tracer}": _gaussian("angle", 0, _ANGLE_PRIOR)} if angles else {}
        return {"parameters": {f"gain_{tracer}": _fixed("gain", 1)} | angle}

    return {"bandpasses": {f"bandpass_{n}": parameters(one) for n, one in enumerate(tracers, 1)}}


def _write_config(path: Path, bandpowers: Bandpowers, quick: Fit, *, angles: bool) -> None:
    dust, synchrotron = (_component(one, quick) for one in foregrounds_in(bandpowers).values())
    prior = ["tophat", [-1.0, 0.0, 1.0]] if quick.synchrotron_error else ["fixed", [0.0]]
    dust["cross"] = {"epsilon_ds": ["component_2", *prior]}
    stage = {
        "sampler": "maximum_likelihood",
        "nwalkers": 2 * (len(bandpowers.bands) * angles + 12),
        "n_iters": 1000,
        "likelihood_type": "chi2" if bandpowers.info.get("single_maps") else "h&l",
        "bands": "all",
        "pol_channels": ["E", "B"] if angles else ["B"],
        "l_min": bandpowers.bins.edges[0],
        "l_max": bandpowers.bins.edges[-1],
        "cmb_model": {
            "cmb_templates": list(_TEMPLATES),
            "params": {
                "r_tensor": _flat("r_tensor", quick.r, quick.r_error),
                "A_lens": _fixed("A_lens", 1),
            },
        },
        "fg_model": {"component_1": dust, "component_2": synchrotron},
        "systematics": _systematics(sorted(map(tracer_name, bandpowers.bands)), angles=angles),
    }
    options = "".join(f"#     --{key}={name} \\\n" for key, name in FILES.items())
    notes = (
        f"# {_HEADER}\n"
        "# BBPower's windows cannot mix spectra, so the fiducial's leakage, such as EE to BB, has\n"
        "# been subtracted from the data. That is right as far as the sky's EE is the fiducial's.\n"
        f"# In this folder, run:\n#   mkdir -p out && python -m bbpower BBCompSep \\\n{options}"
        f"#     --config={path.name} --output_dir=out --config_copy=out/config.yml\n"
        "# For a posterior, set the sampler to emcee. To free a parameter, give it a prior, as in\n"
        "# [gain, Gaussian, [1.0, 0.01]]. Angles are in degrees.\n"
    )
    settings = {"global": {"compute_dell": False}, "BBCompSep": stage}
    write_text(path, notes + yaml.safe_dump(settings, sort_keys=False, default_flow_style=None))
