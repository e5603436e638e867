"""PolSpice's `beam`, `pixelfile` and `nlmax`: what it divides its spectra by, and where they end.

It takes one window for temperature and polarization alike, from the first column of a file,
whatever that column's label says. Its files are read in the same way here.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.estimate.linear import Estimator, Operator
from modemix.files.fits import find_data, read_columns
from modemix.files.stream import is_fits
from modemix.files.tables.text import read_table
from modemix.spectra import Array

# Matrices are kept in single precision, which the inverse square of a smaller window overruns.
_SMALLEST = 1e-10


@dataclass(frozen=True, eq=False)
class Deconvolved:
    """An estimator that stops where `window` ends, and divides all six spectra by its square.

    Spectra keep their length, and are zero beyond the window.
    """

    estimator: Estimator
    window: Array  #: B_ℓ times the pixel window, from ℓ = 0 to nlmax

    def __post_init__(self) -> None:
        if (vanishing := np.abs(self.window) < _SMALLEST).any():
            ell = int(vanishing.argmax())
            raise InputError(
                f"estimator.beam: with any pixel window it is {self.window[ell]:.1g} at ℓ = {ell}, "
                "too small to divide by. Check that it is a FWHM in arcminutes or a file of B_ℓ, "
                f"or set estimator.nlmax below {ell}."
            )

    def operator(self, weight_spectra: Array) -> Operator:
        length = len(self.window)
        blocks = self.estimator.operator(weight_spectra[:, :length]).blocks
        power, beyond = self.window[:, None] ** 2, weight_spectra.shape[1] - length
        return Operator({key: np.pad(block / power, (0, beyond)) for key, block in blocks.items()})


def healpix_data() -> Path | None:
    """The folder of HEALPix's tables, from the variables that PolSpice reads."""
    data, root = (os.environ.get(name, "").strip() for name in ("HEALPIXDATA", "HEALPIX"))
    return Path(data) if data else Path(root, "data") if root else None


def pixel_tables() -> dict[int, Path]:
    """The pixel windows in `healpix_data`, by nside."""
    folder = healpix_data()
    paths = sorted(folder.glob(f"pixel_window_n{'[0-9]' * 4}.fits")) if folder else []
    return {int(path.stem[-4:]): path for path in paths}


def read_window(path: str | Path, nlmax: int, key: str) -> Array:
    """A beam or pixel window from ℓ = 0 to `nlmax`, from the file that the setting `key` names."""
    start = f"{key}: {path}"
    cure = (
        "Give text with ℓ and the window as its first two columns, or a FITS table with the "
        "window as its first column. Both start at ℓ = 0, and have a row for each multipole."
    )
    if is_fits(path):
        extension = find_data(path)
        if extension.text("ORDERING") or not extension.is_table:
            raise InputError(f"{start} is a map or an image. {cure}")
        window = read_columns(extension)[:, 0]
        if len(window) > 1 and (np.diff(window) >= 1).all():
            raise InputError(f"{start} has multipoles in its first column. {cure}")
    else:
        table = read_table(path).values[: nlmax + 1]
        if table.shape[1] < 2 or not np.array_equal(table[:, 0], np.arange(len(table))):
            raise InputError(f"{start} does not have ℓ = 0, 1, 2, … beside the window. {cure}")
        window = table[:, 1]
    usable = np.append(np.isfinite(window) & (window != 0), False)
    if (stop := int(usable.argmin())) <= nlmax:
        shorter = f"Extend it to ℓ = {nlmax}, or set estimator.nlmax to {stop - 1} or less."
        raise InputError(
            f"{start} has no value to divide by at ℓ = {stop}. {shorter if stop > 2 else cure}"
        )
    return window[: nlmax + 1]
