"""Transfer matrices for CMB power spectra, measured by simulation."""

from importlib import import_module
from typing import Any

from modemix.errors import ConvergenceError, InputError
from modemix.moved import keep_old_modules

__version__ = "0.1.0"

keep_old_modules()

# Loaded on first use, so that a job imports only what it needs.
_HOMES = {
    "SPECTRA": "spectra",
    "Bins": "bins",
    "TransferMatrix": "transfer.matrix",
    "bin_matrix": "transfer.binning",
    "binning_error": "transfer.binning",
    "measure": "in_memory",
    "read_bandpowers": "products.bandpowers",
    "read_map": "files.maps",
    "read_matrix": "products.matrices",
    "read_theory": "files.theory",
    "write_matrix": "products.matrices",
}
__all__ = ["ConvergenceError", "InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'modemix' has no attribute {name!r}")
    return getattr(import_module(f"modemix.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
