"""The model that bandpowers are fitted with, which is linear in r and the dust's amplitude."""

from dataclasses import dataclass, replace

import numpy as np

from modemix.bandpowers.result import Bandpowers
from modemix.errors import InputError
from modemix.sky.models import DUST_FREQUENCY, Dust, lcdm_with, tensor
from modemix.spectra import Array, Spectra


def dust_of(bandpowers: Bandpowers) -> Dust:
    """The fiducial dust. Its shape and scaling are those of the fit too."""
    return Dust(**bandpowers.info.get("dust", {}))


def frequencies_of(bandpowers: Bandpowers) -> dict[str, float | None]:
    """Each band's in GHz, if it is known."""
    return {band: bandpowers.info.get("frequencies", {}).get(band) for band in bandpowers.bands}


def frequencies_for_dust(bandpowers: Bandpowers) -> dict[str, float | None]:
    """A single band needs no frequency: its dust is then quoted in that band."""
    known = frequencies_of(bandpowers)
    return dict.fromkeys(known, DUST_FREQUENCY) if [*known.values()] == [None] else known


@dataclass(frozen=True)
class ModelSpectra:
    """C_ℓ in μK². BB is lensing plus r times `tensor`, and the rest of the CMB is the fiducial."""

    base: Spectra  #: the CMB for r = 0
    tensor: Spectra
    dust: Array | None  #: (pairs, 6, ℓ), for an amplitude of 1

    @classmethod
    def of(cls, bandpowers: Bandpowers, *, dust: bool = True) -> "ModelSpectra":
        fiducial = bandpowers.require_fiducial()
        if "BB" not in bandpowers.spectra:
            raise InputError("The bandpowers have no BB to fit r to. Give maps with Q and U.")
        length, own, pairs = bandpowers.windows.shape[-1], dust_of(bandpowers), bandpowers.pairs
        frequencies = frequencies_for_dust(bandpowers)
        base = (fiducial - own.between(pairs.values(), frequencies, length))[0]
        base[2] = lcdm_with(0, length)[2]
        unit = replace(own, amplitude=1.0)
        each = unit.between(pairs.values(), frequencies, length) if dust else None
        return cls(base, tensor(length) * np.eye(6)[2, :, None], each)

    def spectra(self, r: float, dust: float = 0) -> Array:
        """(6, ℓ), or with dust (pairs, 6, ℓ)."""
        return self.base + r * self.tensor + (0 if self.dust is None else dust * self.dust)
