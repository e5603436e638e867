"""Bandpowers as BBPower's component separation reads them: three SACC files and a config."""

from pathlib import Path

import numpy as np
import yaml

from modemix.bandpowers.fields import Fields
from modemix.bandpowers.result import Bandpowers
from modemix.files.atomic import atomic_path, write_text
from modemix.likelihood.cobaya_files import prior_range
from modemix.likelihood.fit import Fit
from modemix.likelihood.model import ModelSpectra, dust_of
from modemix.products.sacc_file import (
    through_own_windows,
    tracer_name,
    without_leakage,
    write_spectra_as_sacc,
)
from modemix.sky.models import DUST_FREQUENCY
from modemix.sky.theory import DUST_PIVOT
from modemix.spectra import dl_factor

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
NAMES = (*FILES.values(), *_TEMPLATES, "config.yml")


def write_bbpower(folder: Path, bandpowers: Bandpowers, quick: Fit) -> None:
    """For bandpowers with polarization, whose bands all have a frequency."""
    fields, fiducial = Fields(bandpowers), bandpowers.fiducial
    assert fiducial is not None
    # BBPower sorts tracers by name, and wants each spectrum once, with no temperature.
    ordered = [(band, mode) for band in sorted(bandpowers.bands, key=tracer_name) for mode in "EB"]
    pairs = fields.pairs(ordered)
    data = without_leakage(bandpowers, fiducial)
    expected = fields.matrices(through_own_windows(bandpowers, fiducial))
    covariance = fields.covariance(pairs, total=True)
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
    _write_config(folder, bandpowers, quick)


def _write_config(folder: Path, bandpowers: Bandpowers, quick: Fit) -> None:
    dust, edges = dust_of(bandpowers), bandpowers.bins.edges

    # A negative amplitude can leave the model with no logarithm, and its minimizer is then lost.
    def flat(name: str, value: float, error: float) -> list[object]:
        top = prior_range(value, error)
        return [name, "tophat", [0.0, float(f"{max(value, error):.3g}"), top]]

    def fixed(name: str, value: float) -> list[object]:
        return [name, "fixed", [float(value)]]

    def power_law(name: str, ratio: float) -> dict[str, object]:
        return {
            f"amp_d_{name}": flat("amp", ratio * quick.dust, max(ratio, 1) * quick.dust_error),
            f"alpha_d_{name}": fixed("alpha", dust.slope),
            f"l0_d_{name}": fixed("ell0", DUST_PIVOT),
        }

    component = {
        "name": "Dust",
        "sed": "Dust",
        "cl": {"EE": "ClPowerLaw", "BB": "ClPowerLaw"},
        "sed_parameters": {
            "beta_d": fixed("beta_d", dust.beta),
            "temp_d": fixed("temp", dust.temperature),
            "nu0_d": fixed("nu0", DUST_FREQUENCY),
        },
        "cl_parameters": {"EE": power_law("ee", dust.ee_ratio), "BB": power_law("bb", 1)},
    }
    stage = {
        "sampler": "maximum_likelihood",
        "nwalkers": 24,
        "n_iters": 1000,
        "likelihood_type": "h&l",
        "bands": "all",
        "pol_channels": ["B"],
        "l_min": edges[0],
        "l_max": edges[-1],
        "cmb_model": {
            "cmb_templates": list(_TEMPLATES),
            "params": {
                "r_tensor": flat("r_tensor", quick.r, quick.r_error),
                "A_lens": fixed("A_lens", 1),
            },
        },
        "fg_model": {"component_1": component},
    }
    options = "".join(f"#     --{key}={name} \\\n" for key, name in FILES.items())
    notes = (
        f"# {_HEADER}\n"
        "# BBPower's windows cannot mix spectra, so the fiducial's leakage, such as EE to BB, has\n"
        "# been subtracted from the data. That is right as far as the sky's EE is the fiducial's.\n"
        f"# In this folder, run:\n#   mkdir -p out && python -m bbpower BBCompSep \\\n{options}"
        "#     --config=config.yml --output_dir=out --config_copy=out/config.yml\n"
        "# For a posterior, set the sampler to emcee.\n"
    )
    settings = {"global": {"compute_dell": False}, "BBCompSep": stage}
    text = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
    write_text(folder / "config.yml", notes + text)
