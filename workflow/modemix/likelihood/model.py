"""The model that bandpowers are fitted with, which is linear in r and the amplitudes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from modemix.bandpowers.result import Bandpowers
from modemix.errors import InputError
from modemix.sky.bandpass import Bandpass, recorded_bandpasses
from modemix.sky.models import FOREGROUNDS, Foreground, lcdm_with, tensor
from modemix.spectra import Array, Spectra


def foregrounds_in(bandpowers: Bandpowers) -> dict[str, Foreground]:
    """Those of the fiducial. Their shapes and scalings are those of the fit too."""
    return {name: kind(**bandpowers.info.get(name, {})) for name, kind in FOREGROUNDS.items()}


def bandpasses_of(bandpowers: Bandpowers) -> dict[str, Bandpass | None]:
    """Each band's, if it is known."""
    return recorded_bandpasses(bandpowers.info, bandpowers.bands)


def bands_for(foreground: Foreground, bandpowers: Bandpowers) -> dict[str, Bandpass | None]:
    """A single band needs no frequency: a foreground is then quoted in that band."""
    known = bandpasses_of(bandpowers)
    is_alone = [*known.values()] == [None]
    return dict.fromkeys(known, Bandpass.of(foreground.pivot)) if is_alone else known


@dataclass(frozen=True)
class ModelSpectra:
    """C_ℓ in μK². BB is lensing plus r times `tensor`, and the rest of the CMB is the fiducial."""

    base: Spectra  #: the CMB for r = 0
    tensor: Spectra
    foregrounds: Mapping[str, Foreground]  #: those that are fitted, with an amplitude of 1
    pairs: list[tuple[str, str]]
    bands: Mapping[str, Mapping[str, Bandpass | None]]  #: for each foreground

    @classmethod
    def of(
        cls, bandpowers: Bandpowers, *, dust: bool = True, synchrotron: bool = False
    ) -> "ModelSpectra":
        base = bandpowers.require_fiducial()[0].copy()
        if "BB" not in bandpowers.spectra:
            raise InputError("The bandpowers have no BB to fit r to. Give maps with Q and U.")
        length, pairs = bandpowers.windows.shape[-1], [*bandpowers.pairs.values()]
        every, wanted = foregrounds_in(bandpowers), {"dust": dust, "synchrotron": synchrotron}
        bands = {name: bands_for(one, bandpowers) for name, one in every.items()}
        for name, one in every.items():
            base -= one.between(pairs[:1], bands[name], length)[0]
        base[2] = lcdm_with(0, length)[2]
        units = {name: replace(one, amplitude=1.0) for name, one in every.items() if wanted[name]}
        return cls(base, tensor(length) * np.eye(6)[2, :, None], units, pairs, bands)

    def with_beta(self, beta: float) -> "ModelSpectra":
        """With another spectral index of the dust."""
        dust = replace(self.foregrounds["dust"], beta=beta)
        return replace(self, foregrounds={**self.foregrounds, "dust": dust})

    def scales(self, name: str) -> Array:
        """(pairs,): a foreground's power over that at its pivot."""
        each = self.foregrounds[name].scales(self.bands[name])
        return np.array([each[one] * each[two] for one, two in self.pairs])

    def spectra(self, r: float, *amplitudes: float) -> Array:
        """(6, ℓ), or with the amplitudes of the `foregrounds` (pairs, 6, ℓ)."""
        cl = self.base + r * self.tensor
        for (name, one), amplitude in zip(self.foregrounds.items(), amplitudes, strict=False):
            cl = cl + np.multiply.outer(amplitude * self.scales(name), one.spectra(cl.shape[-1]))
        return cl
