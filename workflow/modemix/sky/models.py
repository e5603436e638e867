"""The sky that r is fitted with: lensed ΛCDM, tensors, and foregrounds that scale between bands."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from modemix.errors import InputError
from modemix.sky.bandpass import Bandpass, black_body
from modemix.sky.theory import DUST_PIVOT, DUST_SLOPE, LCDM_LMAX, LCDM_R, TENSOR_TABLE, lcdm
from modemix.spectra import LMIN, Array, Spectra, as_spectra, dl_factor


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
class Foreground(ABC):
    """Polarized emission: one sky in all bands, with a power law in ℓ.

    `amplitude` is its D_ℓ of BB at ℓ = 80 and the `pivot` frequency in GHz, in μK² of CMB
    temperature. `slope` is that of D_ℓ, `ee_ratio` is EE over BB, and `beta` is its spectral index.
    """

    name: ClassVar[str]
    pivot: ClassVar[float]

    amplitude: float = 0.0
    slope: float = 0.0
    ee_ratio: float = 2.0
    beta: float = 0.0

    @abstractmethod
    def radiance(self, ghz: Array) -> Array:
        """Its spectral radiance, up to a constant."""

    def spectra(self, length: int) -> Spectra:
        """C_ℓ at the `pivot`, (6, `length`)."""
        cl, ell = np.zeros((6, length)), np.arange(LMIN, length)
        shape = self.amplitude * (ell / DUST_PIVOT) ** self.slope / dl_factor(ell)
        cl[1:3, LMIN:] = np.outer([self.ee_ratio, 1], shape)
        return cl

    def scale(self, band: float | Bandpass) -> float:
        """Its map in a bandpass, or at a frequency in GHz, over that at the `pivot`."""
        here, there = (Bandpass.of(one).response(self.radiance) for one in (band, self.pivot))
        return here / there

    def scales(self, bands: Mapping[str, float | Bandpass | None]) -> dict[str, float]:
        """The `scale` of each band, by its name."""
        if unknown := [band for band, known in bands.items() if known is None]:
            raise InputError(
                f"receivers: {self.name} is scaled between bands, but {lacks_frequency(unknown[0])}"
            )
        return {band: self.scale(known) for band, known in bands.items() if known}

    def between(
        self,
        pairs: Iterable[tuple[str, str]],
        bands: Mapping[str, float | Bandpass | None],
        length: int,
    ) -> Array:
        """C_ℓ for each pair of bands, (pairs, 6, `length`)."""
        scales = self.scales(bands) if self.amplitude else dict.fromkeys(bands, 0.0)
        return np.multiply.outer([scales[a] * scales[b] for a, b in pairs], self.spectra(length))


@dataclass(frozen=True)
class Dust(Foreground):
    """A modified black body, of a `temperature` in K."""

    name = "dust"
    pivot = 353.0

    slope: float = DUST_SLOPE
    beta: float = 1.53
    temperature: float = 19.6

    def radiance(self, ghz: Array) -> Array:
        return ghz**self.beta * black_body(ghz, self.temperature)


@dataclass(frozen=True)
class Synchrotron(Foreground):
    """A power law in Rayleigh-Jeans temperature."""

    name = "synchrotron"
    pivot = 23.0

    slope: float = -0.6
    beta: float = -3.1

    def radiance(self, ghz: Array) -> Array:
        return ghz ** (self.beta + 2)


#: By their keys in a config, and in the `info` of bandpowers.
FOREGROUNDS: dict[str, type[Foreground]] = {"dust": Dust, "synchrotron": Synchrotron}


def lacks_frequency(band: str) -> str:
    return (
        f"the band {band} has no frequency. Give its receivers a `frequency` in GHz, or name the "
        "band as in 150 or f150."
    )
