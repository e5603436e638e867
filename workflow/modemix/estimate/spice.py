"""Spectra from the user's own PolSpice executable."""

import re
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from modemix.errors import InputError
from modemix.estimate.interface import MaskedEstimator
from modemix.estimate.polspice import PolSpice, WindowSettings
from modemix.estimate.pseudo import each_pair
from modemix.files.maps import write_map
from modemix.files.programs import find_executable, run_program, scratch_folder
from modemix.settings import Positive
from modemix.sky.pixels import nside_of
from modemix.spectra import SPECTRA, Array, Spectra

_KEY = "estimator.path"
_APODIZE_TYPE = {"gaussian": 0, "cosine": 1}
_COLUMNS = ("ell", "TT", "EE", "BB", "TE", "TB", "EB")
_OUTPUT = "spice.cl"


class SpiceKind(WindowSettings):
    kind: Literal["spice"]
    path: str = "spice"
    window: Literal["cosine", "gaussian"] = "cosine"
    sigma: Positive = 50

    acts_on_maps: ClassVar[bool] = True
    # The program transforms the whole sphere, once for each pair of maps.
    slowness: ClassVar[float] = 100

    def for_mask(self, weights: Array, lmax: int, scratch: Path) -> MaskedEstimator:
        options = self.model_dump(exclude={"kind", "path"})
        program = Spice(self.path, scratch, lmax=lmax, **options)
        return _MaskedSpice(program, PolSpice(**options), weights)

    def files(self) -> list[Path]:
        return [find_executable(self.path, _KEY)]

    def facts(self) -> dict[str, Any]:
        return self.facts_without({"path"})


class _MaskedSpice(MaskedEstimator):
    """The program takes both steps. Our PolSpice, with its settings, gives the `operator`."""

    def __init__(self, program: "Spice", native: PolSpice, weights: Array) -> None:
        super().__init__(native, weights, program.lmax, native.support)
        self._program = program

    def pseudo_spectra(self, maps: Array) -> Array:
        return each_pair(maps, self.pixels, self.weights, self._program.spectra)

    def from_pseudo(self, spectra: Array) -> Array:
        return spectra

    def of_maps(self, map1: Array, map2: Array | None) -> Spectra:
        return self._program.spectra(map1, map2, self.weights)


class Spice:
    """Runs PolSpice with no beam or pixel window correction. Angles are in degrees."""

    def __init__(
        self,
        executable: str,
        scratch: Path,
        *,
        lmax: int,
        window: str,
        sigma: float,
        theta_max: float,
        decouple: bool,
    ) -> None:
        if window not in _APODIZE_TYPE:
            raise InputError(
                f"estimator.window: the PolSpice program has no {window!r} window. "
                "Write cosine or gaussian, or use kind: polspice."
            )
        self.executable = find_executable(str(executable), _KEY)
        self.scratch, self.lmax = Path(scratch), lmax
        self.files: list[Path] = [self.executable]
        self._options = {
            "polarization": "YES",
            "symmetric_cl": "YES",
            "decouple": "YES" if decouple else "NO",
            "nlmax": lmax,
            "apodizetype": _APODIZE_TYPE[window],
            "apodizesigma": float(sigma),
            "thetamax": float(theta_max),
            # At the default, decoupled EE and BB are off by up to 0.6% at single multipoles.
            "tolerance": 1e-10,
            "pixelfile": "NO",
            "beam": "NO",
            "corfile": "NO",
            "clfile": _OUTPUT,
        }

    def spectra(self, map1: Array, map2: Array | None, weights: Array) -> Spectra:
        """C_ℓ of one map (3, npix), or symmetrized between two. `weights` is (2, npix): T, P."""
        nside = nside_of(map1.shape[-1])
        if self.lmax >= 3 * nside:
            raise InputError(
                f"lmax: it is {self.lmax}, but PolSpice stops at 3·nside − 1. "
                f"Set lmax to {3 * nside - 1} or less."
            )
        # Fortran cuts long paths short, so the program sees only names in its working folder.
        maps = {"map1.fits": map1, "weight.fits": weights[:1]}
        inputs = {"mapfile": "map1.fits", "weightfile": "weight.fits"}
        if not np.array_equal(weights[0], weights[1]):
            maps["weightp.fits"], inputs["weightfilep"] = weights[1:], "weightp.fits"
        if map2 is not None:
            # The second map has no weights unless it is given its own.
            inputs |= {f"{option}2": name for option, name in inputs.items()}
            maps["map2.fits"], inputs["mapfile2"] = map2, "map2.fits"
        arguments = [str(self.executable)]
        for option, value in (inputs | self._options).items():
            arguments += [f"-{option}", str(value)]
        with scratch_folder(self.scratch) as folder:
            for name, values in maps.items():
                write_map(folder / name, values, dtype=np.float32)
            run_program(arguments, _KEY, folder=folder)
            return self._read(folder / _OUTPUT)

    def _read(self, path: Path) -> Spectra:
        start = f"{_KEY}: {self.executable}"
        cure = "Check that it is PolSpice's spice, version 3, and see what it printed in the log."
        # Fortran's STOP ends with status 0, even after an error.
        if not path.is_file() or not path.stat().st_size:
            raise InputError(f"{start} wrote no spectra. {cure}")
        try:
            # Fortran leaves out the E of an exponent that has three digits.
            text = re.sub(r"(?<=\d)(?=[+-]\d{3}\b)", "E", path.read_text(encoding="ascii"))
            table = np.loadtxt(text.splitlines(), ndmin=2)
        except ValueError as error:
            raise InputError(f"{start} wrote no table of numbers ({error}). {cure}") from error
        shape = (self.lmax + 1, len(_COLUMNS))
        if table.shape != shape:
            raise InputError(f"{start} wrote a table of shape {table.shape}, not {shape}. {cure}")
        if not np.isfinite(table).all():
            raise InputError(
                f"{start} wrote NaN or infinite spectra. "
                "Set estimator.theta_max below the width of the mask."
            )
        return table.T[[_COLUMNS.index(name) for name in SPECTRA]]
