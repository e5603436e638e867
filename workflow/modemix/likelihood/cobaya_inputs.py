"""Inputs that Cobaya runs as they are, beside the datasets."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from modemix.bandpowers.result import Bandpowers
from modemix.files.atomic import write_text
from modemix.files.tables.spectra import write_spectra
from modemix.likelihood.cobaya_files import BICEP_KECK, HEADER, checksum, map_names
from modemix.likelihood.fit import Fit
from modemix.likelihood.model import ModelSpectra, bands_for, foregrounds_in

_PARTS = "modemix.likelihood.cobaya_parts"
# A prior reaches so many standard deviations beyond the quick fit.
_REACH = 10
#: The widths of Gaussian priors on the spectral indices.
BETA_PRIORS = {"dust": 0.11, "synchrotron": 0.3}
# What Cobaya's `bicep_keck_2018` calls each foreground.
_SHORT = {"dust": "dust", "synchrotron": "sync"}
_TEMPLATES = {"base": "cmb_r0.txt", "tensor": "tensor_r1.txt"}
#: All that is written.
NAMES = "fit_r.yaml", "fit_foregrounds.yaml", *_TEMPLATES.values()


def prior_range(value: float, error: float) -> float:
    """The upper end of a flat prior from zero that holds a fit with room to spare."""
    return float(f"{max(value, 0) + _REACH * error:.2g}")


def _amplitude(value: float, error: float, label: str, room: float = 1) -> dict[str, object]:
    start = {"dist": "norm", "loc": max(value, error), "scale": error / 4}
    prior = {"min": 0, "max": room * prior_range(value, error)}
    return {"prior": prior, "ref": start, "proposal": error, "latex": label}


def _around(value: float, width: float, prior: dict[str, object]) -> dict[str, object]:
    start = {"dist": "norm", "loc": value, "scale": width / 10}
    return {"prior": prior, "ref": start, "proposal": width / 5}


def _bicep_keck(bandpowers: Bandpowers, quick: Fit, *, free: bool) -> tuple[Any, Any]:
    """The likelihood and its parameters: the `quick` fit's, and if `free` the shapes too."""
    maps, every = [*map_names(bandpowers.bands).values()], foregrounds_in(bandpowers)
    likelihood = {
        "class": f"{_PARTS}.PortableBicepKeck",
        "dataset_file": BICEP_KECK,
        # The class has its own data's by default.
        "dataset_params": {"maps_use": maps, "use_min": 1, "use_max": len(bandpowers.bins)},
        "l_max": bandpowers.windows.shape[-1] - 1,
    }
    parameters: dict[str, object] = {"BBTdust": vars(every["dust"])["temperature"]}
    for name, one in every.items():
        short, error = _SHORT[name], getattr(quick, f"{name}_error")
        parameters |= {
            f"BB{short}": 0,
            f"BBalpha{short}": one.slope,
            f"BBbeta{short}": one.beta,
            f"EEtoBB_{short}": one.ee_ratio,
        }
        if error:
            label = rf"A_\mathrm{{{short}}}"
            own = _amplitude(getattr(quick, name), error, label, room=1 + free)
            parameters[f"A_{short}"] = own | {"drop": True}
            parameters[f"BB{short}"] = {"value": f"lambda A_{short}: A_{short}", "derived": False}
        if error and free:
            slopes: dict[str, object] = {"min": one.slope - 0.5, "max": one.slope + 0.5}
            betas: dict[str, object] = {"dist": "norm", "loc": one.beta, "scale": BETA_PRIORS[name]}
            parameters[f"BBalpha{short}"] = _around(one.slope, 0.5, slopes)
            parameters[f"BBbeta{short}"] = _around(one.beta, BETA_PRIORS[name], betas)
    is_free = free and quick.synchrotron_error
    parameters["BBdustsynccorr"] = _around(0, 0.5, {"min": -1, "max": 1}) if is_free else 0
    return likelihood, parameters


def _any_maps(bandpowers: Bandpowers, quick: Fit) -> tuple[Any, Any]:
    """Likewise, for datasets whose maps can be chosen freely. Dust has one frequency in a band."""
    names = map_names(bandpowers.bands)
    likelihood: dict[str, object] = {
        "class": f"{_PARTS}.PortableCMBlikes",
        "dataset_file": "hl.dataset",
    }
    if bandpowers.info.get("single_maps"):
        used = {"maps_use": [names[band, "B"] for band in bandpowers.bands]}
        likelihood |= {"dataset_file": "gaussian.dataset", "dataset_params": used}
    if not quick.dust_error:
        return likelihood, {}
    dust = foregrounds_in(bandpowers)["dust"]
    frequencies = {band: one.nominal for band, one in bands_for(dust, bandpowers).items() if one}
    likelihood |= {
        "class": f"{_PARTS}.CMBlikesWithDust",
        "dust": {key: value for key, value in vars(dust).items() if key != "amplitude"},
        "frequencies": {name: frequencies[band] for (band, _), name in names.items()},
    }
    return likelihood, {"A_dust": _amplitude(quick.dust, quick.dust_error, r"A_\mathrm{dust}")}


def write_input(folder: Path, bandpowers: Bandpowers, quick: Fit) -> None:
    """After the datasets. fit_r.yaml samples what the `quick` fit fitted, and the other more."""
    model = ModelSpectra.of(bandpowers, dust=False)
    for part, name in _TEMPLATES.items():
        write_spectra(folder / name, np.arange(model.base.shape[1]), getattr(model, part))
    inputs = {"r": _any_maps(bandpowers, quick)}
    if (folder / BICEP_KECK).exists():
        inputs["foregrounds"] = _bicep_keck(bandpowers, quick, free=True)
        if quick.synchrotron_error or bandpowers.info.get("bandpasses"):
            inputs["r"] = _bicep_keck(bandpowers, quick, free=False)
    whence = {"checksum": checksum(folder), "written_in": str(folder.resolve())}
    for name, (likelihood, parameters) in inputs.items():
        r = _amplitude(quick.r, quick.r_error, "r", room=1 if name == "r" else 2)
        settings = {
            "likelihood": {"bandpowers": likelihood | whence},
            "theory": {f"{_PARTS}.TensorTemplate": _TEMPLATES},
            "params": {"r": r} | parameters,
            "sampler": {"mcmc": {"Rminus1_stop": 0.02}},
            "output": f"chains/{name}",
        }
        notes = (
            f"# {HEADER}\n# Run it with: cobaya-run fit_{name}.yaml\n"
            "# The folder can be moved. Its files are sought beside this one, in the working\n"
            "# folder, and only then where they were written.\n"
            "# To vary the cosmology too, use this as the theory. Less gives low lensing:\n"
            "#   camb: {extra_args: {lmax: 2500, lens_potential_accuracy: 1}}\n"
        )
        write_text(folder / f"fit_{name}.yaml", notes + yaml.safe_dump(settings, sort_keys=False))
