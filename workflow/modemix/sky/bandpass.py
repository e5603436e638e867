"""The frequencies that a band sees, and what it records of a source, as CMB temperature."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from modemix.errors import InputError
from modemix.spectra import Array

_KELVIN_PER_GHZ, _CMB_KELVIN = 0.0479924307, 2.7255
# 2k/c², in MJy/sr for 1 μK at 1 GHz.
_MJY_PER_MICROKELVIN = 2 * 1.380649e-23 / 299792458**2 * 1e32
# The share of any signal that the ends of a table may hold, and be left off.
_NEGLIGIBLE = 1e-8


def black_body(ghz: Array, kelvin: float) -> Array:
    """Its spectral radiance, up to a constant."""
    x = _KELVIN_PER_GHZ * ghz / kelvin
    return ghz**3 * np.exp(-x) / -np.expm1(-x)


def _cmb(ghz: Array) -> Array:
    """The spectral radiance of 1 μK of CMB temperature. That of 1 μK_RJ is `ghz` squared."""
    x = _KELVIN_PER_GHZ * ghz / _CMB_KELVIN
    return (ghz * x / np.expm1(-x)) ** 2 * np.exp(-x)


@dataclass(frozen=True, eq=False)
class Bandpass:
    """The response to spectral radiance, in any scale, at three or more rising `frequencies`.

    Those and the `nominal` frequency are in GHz. An integral is a sum, in which a row stands for
    half the distance between its neighbours, as it does in Cobaya and BBPower.
    """

    frequencies: Array
    transmission: Array
    nominal: float

    @classmethod
    def of(cls, band: "float | Bandpass") -> "Bandpass":
        """A number stands for that frequency alone."""
        if isinstance(band, Bandpass):
            return band
        return cls(band + min(0.5, band / 2) * np.arange(-1.0, 2), np.array([0.0, 1, 0]), band)

    @classmethod
    def measured(cls, frequencies: Array, transmission: Array, nominal: float | None) -> Self:
        """Less the far ends of the table, where neither synchrotron nor warm dust adds anything."""
        sources = np.array([frequencies**-2.0, frequencies**2 * black_body(frequencies, 30)])
        parts = np.abs(sources * transmission * np.gradient(frequencies))
        below = np.cumsum((parts / parts.sum(axis=1, keepdims=True)).mean(axis=0))
        first, last = np.searchsorted(below, [_NEGLIGIBLE, 1 - _NEGLIGIBLE])
        kept = slice(max(first - 1, 0), last + 2)
        centre = np.average(
            frequencies[kept], weights=(transmission * np.gradient(frequencies))[kept]
        )
        return cls(frequencies[kept], transmission[kept], nominal or float(centre))

    @classmethod
    def coadded(cls, each: Sequence["Bandpass"], weights: Sequence[float]) -> "Bandpass":
        """That of a weighted mean of maps, each of which is calibrated on the CMB."""
        if len(each) == 1:
            return each[0]
        every, place = np.unique(np.hstack([one.frequencies for one in each]), return_inverse=True)
        parts = np.hstack([w * one._weights for one, w in zip(each, weights, strict=True)])
        transmission = np.bincount(place, parts) / np.gradient(every)
        nominal = float(np.average([one.nominal for one in each], weights=weights))
        return cls(every, transmission / transmission.max(), nominal)

    @property
    def _weights(self) -> Array:
        weights = self.transmission * np.gradient(self.frequencies)
        return weights / (weights @ _cmb(self.frequencies))

    def response(self, radiance: Callable[[Array], Array]) -> float:
        """In μK of CMB temperature, to a `radiance` at frequencies in GHz, in μK_RJ·GHz²."""
        return float(self._weights @ radiance(self.frequencies))

    def to_cmb(self, unit: str) -> float:
        """What multiplies a map in `unit` to give μK of CMB temperature.

        "uK_RJ" is of a source whose Rayleigh-Jeans temperature is the same across the band.
        "MJy/sr" is at the `nominal` frequency, of a source with constant νI_ν, as IRAS and Planck
        quote it.
        """
        sources: dict[str, Callable[[Array], Array]] = {
            "uK_CMB": _cmb,
            "uK_RJ": np.square,
            "MJy/sr": lambda ghz: self.nominal / ghz / _MJY_PER_MICROKELVIN,
        }
        if unit not in sources:
            raise InputError(f"units: {unit!r} is unknown. Use one of {', '.join(sources)}.")
        return self.response(sources[unit])

    @property
    def record(self) -> dict[str, Any]:
        """Its fields, as JSON holds them."""
        return {key: np.asarray(value).tolist() for key, value in vars(self).items()}


def to_cmb(unit: str, band: float | Bandpass) -> float:
    """`Bandpass.to_cmb`, also for a single frequency in GHz."""
    return Bandpass.of(band).to_cmb(unit)


def recorded_bandpasses(
    info: Mapping[str, Any], bands: Iterable[str]
) -> dict[str, Bandpass | None]:
    """From the `info` of bandpowers: each band's own, or else its frequency alone, if known."""

    def of(band: str) -> Bandpass | None:
        if own := info.get("bandpasses", {}).get(band):
            return Bandpass(
                np.array(own["frequencies"]), np.array(own["transmission"]), own["nominal"]
            )
        frequency = info.get("frequencies", {}).get(band)
        return Bandpass.of(frequency) if frequency else None

    return {band: of(band) for band in bands}
