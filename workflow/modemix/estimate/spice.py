"""Spectra from the user's own PolSpice executable."""

import re
import shlex
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import ValidationInfo, field_validator

from modemix.errors import InputError
from modemix.estimate.deconvolve import Deconvolved, healpix_data
from modemix.estimate.interface import MaskedEstimator
from modemix.estimate.linear import Operator
from modemix.estimate.polspice import PolSpice, WindowSettings
from modemix.estimate.pseudo import each_pair
from modemix.files.fits import astropy_fits
from modemix.files.maps.writing import write_map
from modemix.files.programs import exit_status, find_executable, scratch_folder
from modemix.grids import Grid, Healpix
from modemix.settings import Positive, added, locate_pattern
from modemix.spectra import SPECTRA, Array, Spectra

_KEY = "estimator.path"
_APODIZE_TYPE = {"gaussian": 0, "cosine": 1}
_COLUMNS = ("ell", "TT", "EE", "BB", "TE", "TB", "EB")
_OUTPUT = "spice.cl"
_TIMEOUT = 7200
# Of a map's peak: far below the rounding of its single precision.
_SPECK = 1e-15
_SET_HEALPIX = (
    "Run `export HEALPIXDATA=FOLDER/`, with the folder of HEALPix's pixel_window_n*.fits, or "
    "use kind: polspice, which needs no program."
)


class SpiceKind(WindowSettings):
    """Your PolSpice executable, run on each pair of simulated maps. It is far slower."""

    kind: Literal["spice"]
    path: str = "spice"
    """The executable."""
    window: Literal["cosine", "gaussian"] = "cosine"
    """As for `polspice`."""
    sigma: Positive = 50
    """As for `polspice`."""
    timeout: Positive = added(_TIMEOUT)
    """Seconds after which one call is ended, and its job fails. A change reruns nothing."""

    acts_on_maps: ClassVar[bool] = True
    needs_healpix: ClassVar[str] = (
        "the PolSpice program reads only HEALPix maps. Use kind: polspice, which computes the same."
    )

    def slowness(self, grid: Grid, lmax: int) -> float:
        """The program transforms the whole sphere, once for each pair of maps."""
        return 100

    @field_validator("path")
    @classmethod
    def _located(cls, path: str, info: ValidationInfo) -> str:
        """A bare name is looked up on the PATH."""
        return locate_pattern(path, info) if "/" in path else path

    def for_mask(
        self, weights: Array, lmax: int, scratch: Path, grid: Grid | None = None
    ) -> MaskedEstimator:
        shared = self.model_dump(include={"window", "sigma", "theta_max", "decouple"})
        if not healpix_data():
            self._require_running(Spice(self.path, scratch, lmax=8, timeout=self.timeout, **shared))
        nside, nlmax = Healpix.with_pixels(weights.shape[1]), self.nlmax or lmax
        beam, pixel = self.beam_window(nlmax), self.pixel_window(nside, nlmax)
        program = Spice(
            self.path,
            scratch,
            lmax=nlmax,
            beam=beam if isinstance(self.beam, str) else self.beam,
            pixel_window=pixel if self.pixelfile else None,
            **self.model_dump(include={"subav", "subdipole", "timeout"}),
            **shared,
        )
        return _MaskedSpice(program, PolSpice(**shared), beam * pixel, weights, lmax)

    @staticmethod
    def _require_running(program: "Spice") -> None:
        """Only a trial can tell, since some builds have HEALPix's folder compiled in."""
        sky = np.random.default_rng(0).normal(size=(3, 192))
        try:
            program.spectra(sky, None, np.ones((2, 192)))
        except InputError as error:
            raise InputError(
                f"{_KEY}: neither HEALPIXDATA nor HEALPIX is set, and {program.executable} "
                f"fails on a trial map, as PolSpice does without them. {_SET_HEALPIX}"
            ) from error

    def _without_pixel_table(self, nside: int, nlmax: int) -> Array:
        raise InputError(
            f"estimator.pixelfile: it is true, but pixel_window_n{nside:04d}.fits is not in "
            f"{healpix_data() or 'a folder that HEALPIXDATA or HEALPIX names'}. {_SET_HEALPIX}"
        )

    def files(self) -> list[Path]:
        return [find_executable(self.path, _KEY), *super().files()]

    def dependencies(self) -> dict[str, Any]:
        return {
            key: fact
            for key, fact in super().dependencies().items()
            if key not in {"path", "timeout"}
        }


class _MaskedSpice(MaskedEstimator):
    """The program takes both steps. Our PolSpice, with its settings, gives the `operator`.

    Between the steps, spectra hold the beam and pixel `window` again, as interpolation expects.
    """

    def __init__(
        self, program: "Spice", native: PolSpice, window: Array, weights: Array, lmax: int
    ) -> None:
        super().__init__(Deconvolved(native, window), weights, lmax, native.support)
        self._program, self._beyond = program, (0, lmax - program.lmax)
        self._power = np.pad(window**2, self._beyond, constant_values=1)

    def pseudo_spectra(self, maps: Array, **options: bool) -> Array:
        def convolved(map1: Array, map2: Array | None, weights: Array) -> Spectra:
            return self.of_maps(map1, map2) * self._power

        return each_pair(maps, self.pixels, self.weights, convolved)

    def from_pseudo(self, spectra: Array) -> Array:
        return spectra / self._power.astype(spectra.dtype)

    def as_simulated(self, kernel: Operator) -> Operator:
        blocks: dict[tuple[int, int], Array] = {}
        for (output, middle), after in self.operator.blocks.items():
            for input_ in (i for o, i in kernel.blocks if o == middle):
                product = self._power[:, None] * after @ kernel.blocks[middle, input_]
                blocks[output, input_] = blocks.get((output, input_), 0) + product
        return Operator(blocks)

    def of_maps(self, map1: Array, map2: Array | None) -> Spectra:
        return np.pad(self._program.spectra(map1, map2, self.weights), ((0, 0), self._beyond))


def _not_orthogonal(sky: Array, other: Array, weight: Array) -> Array:
    """`sky`, with one value moved by its last bit if its polarization is `other`'s turned by 45°.

    Pure E and pure B of one draw are such a pair. Their EE + BB is exactly zero, and the program's
    integral of it never reaches a relative tolerance.
    """
    if (sky[1:] * other[1:]).sum(axis=0).any():
        return sky
    pixel, sky = np.abs(sky[1] * weight).argmax(), sky.copy()
    sky[1, pixel] = np.nextafter(sky[1, pixel], np.float32(np.inf))
    return sky


class Spice:
    """Runs PolSpice. `sigma` and `theta_max` are in degrees.

    Parameters
    ----------
    lmax
        The program's nlmax.
    beam, pixel_window
        What spectra are corrected for, from ℓ = 0 to `lmax`. A number is a FWHM in arcminutes.
    timeout
        The seconds after which one call is ended.
    """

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
        beam: float | Array | None = None,
        pixel_window: Array | None = None,
        subav: bool = False,
        subdipole: bool = False,
        timeout: float = _TIMEOUT,
    ) -> None:
        if window not in _APODIZE_TYPE:
            raise InputError(
                f"estimator.window: the PolSpice program has no {window!r} window. "
                "Write cosine or gaussian, or use kind: polspice."
            )
        self.executable = find_executable(str(executable), _KEY)
        self.scratch, self.lmax = Path(scratch), lmax
        self.files: list[Path] = [self.executable]
        self._beam, self._pixel_window = beam, pixel_window
        self._subtracts, self._timeout = subav or subdipole, timeout
        self._options = {
            "polarization": "YES",
            "symmetric_cl": "YES",
            "decouple": "YES" if decouple else "NO",
            "nlmax": lmax,
            "apodizetype": _APODIZE_TYPE[window],
            "apodizesigma": float(sigma),
            "thetamax": float(theta_max),
            # At the default, decoupled EE and BB are off by up to 0.6% at single multipoles.
            # From 1e-8 down, an integral that rounding keeps from converging runs for hours.
            "tolerance": 1e-7,
            "subav": "YES" if subav else "NO",
            "subdipole": "YES" if subdipole else "NO",
            "corfile": "NO",
            "clfile": _OUTPUT,
        }

    def spectra(self, map1: Array, map2: Array | None, weights: Array) -> Spectra:
        """C_ℓ of one map (3, npix), or symmetrized between two. `weights` is (2, npix): T, P."""
        nside = Healpix.with_pixels(map1.shape[-1])
        if self.lmax >= 3 * nside:
            raise InputError(
                f"lmax: it is {self.lmax}, but PolSpice stops at 3·nside − 1. "
                f"Set lmax to {3 * nside - 1} or less."
            )
        weights = np.asarray(weights, dtype=np.float32)
        skies = [self._nowhere_empty(sky, weights) for sky in (map1, map2) if sky is not None]
        if not all(sky.any() for sky in skies):
            return np.zeros((len(SPECTRA), self.lmax + 1))
        # Fortran cuts long paths short, so the program sees only names in its working folder.
        maps = {"map1.fits": skies[0], "weight.fits": weights[:1]}
        inputs = {"mapfile": "map1.fits", "weightfile": "weight.fits"}
        if not np.array_equal(weights[0], weights[1]):
            maps["weightp.fits"], inputs["weightfilep"] = weights[1:], "weightp.fits"
        if map2 is not None:
            maps["map2.fits"] = _not_orthogonal(skies[1], skies[0], weights[1])
        with scratch_folder(self.scratch) as folder:
            for name, values in maps.items():
                write_map(folder / name, values, dtype=np.float32)
            inputs |= self._write_windows(folder, nside)
            # With two masks, the program aborts unless it has two maps.
            if map2 is not None or "weightfilep" in inputs:
                # The second map has no weights or beam unless it is given its own.
                inputs |= {f"{option}2": name for option, name in inputs.items()}
                inputs["mapfile2"] = "map1.fits" if map2 is None else "map2.fits"
            self._run(inputs | self._options, folder)
            return self._read(folder / _OUTPUT)

    def _nowhere_empty(self, sky: Array, weights: Array) -> Array:
        """The masked map, with a speck in any of T, Q and U that is zero, or the program aborts.

        A map that is zero in all three stays so.
        """
        stokes = weights[[0, 1, 1]]
        sky = np.where(stokes > 0, sky, 0).astype(np.float32)
        if self._subtracts and not np.ptp(sky[0, stokes[0] > 0]):
            sky[0] = 0
        if peak := np.abs(sky).max():
            empty = ~sky.any(axis=1)
            sky[empty, stokes.argmax(axis=1)[empty]] = max(_SPECK * peak, np.finfo(sky.dtype).tiny)
        return sky

    def _write_windows(self, folder: Path, nside: int) -> dict[str, str]:
        """Write the beam and the pixel window, and return the options that name them."""
        options = {"beam": "NO", "pixelfile": "NO"}
        if isinstance(self._beam, np.ndarray):
            options["beam_file"] = "beam.txt"
            np.savetxt(folder / "beam.txt", list(enumerate(self._beam)), fmt="%d %.17g")
        elif self._beam:
            options["beam"] = str(float(self._beam))
        if self._pixel_window is not None:
            options["pixelfile"] = "pixel.fits"
            # The program reads up to 4·nside, however little of it is used.
            rows = np.ones(4 * nside + 1, dtype=[("TEMPERATURE", np.float64)])
            rows["TEMPERATURE"][: self.lmax + 1] = self._pixel_window[: self.lmax + 1]
            astropy_fits().BinTableHDU(rows).writeto(folder / "pixel.fits")
        return options

    def _run(self, options: dict[str, Any], folder: Path) -> None:
        arguments = [str(self.executable)]
        for option, value in options.items():
            arguments += [f"-{option}", str(value)]
        try:
            status = exit_status(arguments, folder, self._timeout)
        except OSError as error:
            raise InputError(
                f"{_KEY}: {self.executable} cannot be started ({error.strerror}). Check that it "
                "was built for this machine, or, if it is a script, that it starts with #!."
            ) from error
        if status is None:
            raise InputError(
                f"estimator.timeout: {self.executable} was ended after {self._timeout:g} s on one "
                "pair of maps. Raise timeout, or use kind: polspice, which needs no program."
            )
        if status:
            ending = f"status {status}" if status > 0 else f"signal {-status}"
            raise InputError(
                f"{_KEY}: `{shlex.join(arguments)}` ended with {ending}. See what it printed, "
                "above in the log."
            )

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
