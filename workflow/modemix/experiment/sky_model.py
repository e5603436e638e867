"""The sky that `data` is taken to hold, in each pair of its bands."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from modemix.config import parts
from modemix.config.sky_settings import as_dust
from modemix.experiment import inputs
from modemix.experiment.experiment import Experiment
from modemix.sky.models import Dust, lacks_frequency, lcdm_with
from modemix.spectra import LMIN, Array, Spectra

# A number outside this range of GHz, such as band 1, is a label.
_FREQUENCIES = 10, 1500


def _frequency(band: str, receivers: Sequence[parts.Receiver]) -> float | None:
    """The mean of those that its receivers give, or else that of a name such as f090 or 90GHz."""
    if given := [(one.frequency, one.weight) for one in receivers if one.frequency]:
        values, weights = np.array(given).T
        return float(np.average(values, weights=weights))
    plain = re.fullmatch(r"f?(\d+\.?\d*)([_-]?ghz)?", band, re.IGNORECASE)
    low, high = _FREQUENCIES
    return float(plain[1]) if plain and low <= float(plain[1]) <= high else None


class SkyModel:
    """For an experiment whose config has `data`."""

    def __init__(self, experiment: Experiment) -> None:
        assert experiment.config.data
        self._experiment, self.config = experiment, experiment.config
        self.settings = experiment.config.data

    @property
    def bands(self) -> list[str]:
        """Those that have data."""
        settings = self.settings
        return [band for band in self.config.bands if settings.simulate or band in settings.splits]

    @property
    def pairs(self) -> dict[str, tuple[str, str]]:
        """The pairs of those bands, by name."""
        return {name: two for name, two in self.config.pairs.items() if set(two) <= {*self.bands}}

    @property
    def frequencies(self) -> dict[str, float | None]:
        """Of each band in GHz, where it is known."""
        return {band: _frequency(band, self.config.receivers_in(band)) for band in self.bands}

    def fiducial(self, pairs: Iterable[tuple[str, str]]) -> Array:
        """The C_ℓ that the sample variance is of, (pairs, 6, ℓ)."""
        cmb = self._experiment.whole_fiducial
        return cmb + self.settings.fiducial_dust.between(pairs, self.frequencies, cmb.shape[1])

    def check(self) -> list[str]:
        """Refuse a bad sky before any job, and return warnings about what may mislead."""
        if self.settings.simulate:
            self.simulated_spectra()
            self.simulated_dust().between(self.pairs.values(), self.frequencies, LMIN)
        self.fiducial(self.pairs.values())
        unknown = [band for band, frequency in self.frequencies.items() if frequency is None]
        return [
            f"receivers: {lacks_frequency(band)} Until then there are no files for BBPower, and "
            "dust cannot be fitted across bands."
            for band in unknown[:1]
        ]

    @property
    def info(self) -> dict[str, Any]:
        """What bandpowers record of it."""
        return {"frequencies": self.frequencies, "dust": vars(self.settings.fiducial_dust)}

    @property
    def dependencies(self) -> list[Any]:
        """All that the `fiducial` and the `info` depend on, but for the config's own fiducial."""
        return [vars(self.settings.fiducial_dust), self.frequencies]

    def simulated_spectra(self) -> Spectra:
        assert self.settings.simulate
        length = self._experiment.sky_length
        if self.settings.simulate.r is not None:
            return lcdm_with(self.settings.simulate.r, length)
        return inputs.sky_theory(self.settings.simulate.sky, length, "data.simulate.sky")

    def simulated_dust(self) -> Dust:
        assert self.settings.simulate
        return as_dust(self.settings.simulate.dust)
