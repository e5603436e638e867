"""The sky that r is fitted with: lensed ΛCDM, tensors, and dust that scales between bands."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from modemix.errors import InputError
from modemix.sky.theory import DUST_PIVOT, DUST_SLOPE, LCDM_LMAX, LCDM_R, TENSOR_TABLE, lcdm
from modemix.spectra import LMIN, Array, Spectra, as_spectra, dl_factor

#: In GHz. A dust amplitude is quoted here.
DUST_FREQUENCY = 353.0
_KELVIN_PER_GHZ, _CMB_KELVIN = 0.0479924307, 2.7255


@cache
def _tensor_table() -> Spectra:
    table = np.loadtxt(TENSOR_TABLE, encoding="utf-8").T[1:]
    return np.pad(table, ((0, 0), (0, LCDM_LMAX + 1 - table.shape[1])))


def tensor(length: int) -> Spectra:
    """The C_ℓ of tensors with r = 1, in μK², (6, `length`)."""
    return as_spectra(_tensor_table(), length, "the built-in tensor spectra").copy()


def lcdm_with(r: float, length: int) -> Spectra:
    """The built-in ΛCDM with another tensor-to-scalar ratio, in μK², (6, `length`)."""
    cl = as_spectra(lcdm(min(length - 1, LCDM_LMAX)), length, "the built-in ΛCDM")
    return cl + (r - LCDM_R) * tensor(length)


@dataclass(frozen=True)
class Dust:
    """Polarized dust: one sky in all bands, with a power law in ℓ and a modified black body.

    `amplitude` is its D_ℓ of BB at ℓ = 80 and 353 GHz, in μK² of CMB temperature. `slope` is that
    of D_ℓ, `ee_ratio` is EE over BB, and `temperature` is in K.
    """

    amplitude: float = 0.0
    slope: float = DUST_SLOPE
    ee_ratio: float = 2.0
    beta: float = 1.53
    temperature: float = 19.6

    def spectra(self, length: int) -> Spectra:
        """C_ℓ at 353 GHz, (6, `length`)."""
        cl, ell = np.zeros((6, length)), np.arange(LMIN, length)
        shape = self.amplitude * (ell / DUST_PIVOT) ** self.slope / dl_factor(ell)
        cl[1:3, LMIN:] = np.outer([self.ee_ratio, 1], shape)
        return cl

    def scale(self, frequency: float) -> float:
        """Its map at a `frequency` in GHz over that at 353 GHz, both as CMB temperature."""
        nu = np.array([frequency, DUST_FREQUENCY])
        cmb, own = (_KELVIN_PER_GHZ * nu / kelvin for kelvin in (_CMB_KELVIN, self.temperature))
        brightness = nu ** (self.beta + 3) / np.expm1(own)
        here, there = brightness / (cmb**4 * np.exp(cmb) / np.expm1(cmb) ** 2)
        return float(here / there)

    def between(
        self, pairs: Iterable[tuple[str, str]], frequencies: Mapping[str, float | None], length: int
    ) -> Array:
        """C_ℓ for each pair of bands, (pairs, 6, `length`)."""

        def scale(band: str) -> float:
            return self.scale(frequency_of(band, frequencies)) if self.amplitude else 0

        return np.array([scale(one) * scale(two) * self.spectra(length) for one, two in pairs])


def lacks_frequency(band: str) -> str:
    return (
        f"the band {band} has no frequency. Give its receivers a `frequency` in GHz, or name the "
        "band as in 150 or f150."
    )


def frequency_of(band: str, frequencies: Mapping[str, float | None]) -> float:
    if (frequency := frequencies.get(band)) is None:
        raise InputError(f"receivers: dust is scaled between bands, but {lacks_frequency(band)}")
    return frequency
