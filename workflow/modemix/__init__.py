"""Transfer matrices for CMB power spectra, measured by simulation.

Start with `measure` and `analyze`, or with `read_matrix` for what the workflow has built.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from modemix.errors import ConvergenceError, InputError
from modemix.moved import keep_old_modules
from modemix.version import __version__ as __version__

# Editors and type checkers read these imports and `__all__`. Python itself reads `_HOMES`.
if TYPE_CHECKING:
    from modemix.api import analyze, measure
    from modemix.bandpowers.nulls import NullTest
    from modemix.bandpowers.result import Bandpowers
    from modemix.bins import Bins
    from modemix.experiment.matrices import Matrices
    from modemix.files.maps.sky import read_map
    from modemix.files.tables.spectra import read_spectra, write_spectra
    from modemix.files.tables.theory import read_theory
    from modemix.likelihood.fit import Fit, fit
    from modemix.likelihood.folder import write_likelihood
    from modemix.observe.timestream.importers.sotodlib import import_sotodlib
    from modemix.observe.timestream.importers.toast import import_toast, import_toast_files
    from modemix.observe.timestream.pointing_file import write_pointing
    from modemix.observe.timestream.scans.scan import Block, Detectors
    from modemix.products.bandpower_folder import write_bandpower_folder
    from modemix.products.bandpowers import read_bandpowers, write_bandpowers
    from modemix.products.matrices import read_matrix, write_matrix
    from modemix.products.soopercool import write_soopercool
    from modemix.sky.theory import dust, lcdm
    from modemix.spectra import SPECTRA
    from modemix.transfer.binning import bin_matrix, binning_error
    from modemix.transfer.matrix import TransferMatrix
    from modemix.transfer.solve import Solution

__all__ = [
    "SPECTRA",
    "Bandpowers",
    "Bins",
    "Block",
    "ConvergenceError",
    "Detectors",
    "Fit",
    "InputError",
    "Matrices",
    "NullTest",
    "Solution",
    "TransferMatrix",
    "analyze",
    "bin_matrix",
    "binning_error",
    "dust",
    "fit",
    "import_sotodlib",
    "import_toast",
    "import_toast_files",
    "lcdm",
    "measure",
    "read_bandpowers",
    "read_map",
    "read_matrix",
    "read_spectra",
    "read_theory",
    "write_bandpower_folder",
    "write_bandpowers",
    "write_likelihood",
    "write_matrix",
    "write_pointing",
    "write_soopercool",
    "write_spectra",
]

keep_old_modules()

# Loaded on first use, so that a job imports only what it needs.
_HOMES = {
    "SPECTRA": "spectra",
    "Bandpowers": "bandpowers.result",
    "Bins": "bins",
    "Block": "observe.timestream.scans.scan",
    "Detectors": "observe.timestream.scans.scan",
    "Fit": "likelihood.fit",
    "Matrices": "experiment.matrices",
    "NullTest": "bandpowers.nulls",
    "Solution": "transfer.solve",
    "TransferMatrix": "transfer.matrix",
    "analyze": "api",
    "bin_matrix": "transfer.binning",
    "binning_error": "transfer.binning",
    "dust": "sky.theory",
    "fit": "likelihood.fit",
    "import_sotodlib": "observe.timestream.importers.sotodlib",
    "import_toast": "observe.timestream.importers.toast",
    "import_toast_files": "observe.timestream.importers.toast",
    "lcdm": "sky.theory",
    "measure": "api",
    "read_bandpowers": "products.bandpowers",
    "read_map": "files.maps.sky",
    "read_matrix": "products.matrices",
    "read_spectra": "files.tables.spectra",
    "read_theory": "files.tables.theory",
    "write_bandpower_folder": "products.bandpower_folder",
    "write_bandpowers": "products.bandpowers",
    "write_likelihood": "likelihood.folder",
    "write_matrix": "products.matrices",
    "write_pointing": "observe.timestream.pointing_file",
    "write_soopercool": "products.soopercool",
    "write_spectra": "files.tables.spectra",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'modemix' has no attribute {name!r}")
    return getattr(import_module(f"modemix.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
