"""The sky that `data` is taken to hold, in each pair of its bands."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from modemix.config import parts
from modemix.config.sky_settings import foregrounds_of
from modemix.errors import InputError
from modemix.experiment import inputs
from modemix.experiment.experiment import Experiment
from modemix.files.tables.bandpasses import read_bandpass
from modemix.sky.bandpass import Bandpass
from modemix.sky.models import Foreground, Synchrotron, lacks_frequency, lcdm_with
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


def bandpass_of(band: str, receivers: Sequence[parts.Receiver]) -> Bandpass | None:
    """That of the map of these receivers of a band. Without a file, it is one frequency, if any."""
    common = _frequency(band, receivers)
    if not any(one.bandpass for one in receivers):
        return Bandpass.of(common) if common else None

    def own(receiver: parts.Receiver) -> Bandpass:
        nominal = receiver.frequency or common
        if file := receiver.bandpass:
            return Bandpass.measured(*read_bandpass(nominal=nominal, **file.model_dump()), nominal)
        if not nominal:
            raise InputError(
                f"receivers: {receiver.name} has no bandpass, and others of the band {band} have. "
                "Give it a `bandpass`, or a `frequency` in GHz."
            )
        return Bandpass.of(nominal)

    return Bandpass.coadded([*map(own, receivers)], [one.weight for one in receivers])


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

    @cached_property
    def bandpasses(self) -> dict[str, Bandpass | None]:
        """Of each band, where it is known."""
        return {band: bandpass_of(band, self.config.receivers_in(band)) for band in self.bands}

    @property
    def frequencies(self) -> dict[str, float | None]:
        """The nominal one of each band in GHz, where it is known."""
        return {band: one.nominal if one else None for band, one in self.bandpasses.items()}

    @property
    def measured_bandpasses(self) -> dict[str, Any]:
        """The `record` of those that come from files."""
        files = {one.band for one in self.config.receivers if one.bandpass}
        return {band: one.record for band, one in self.bandpasses.items() if one and band in files}

    def _between(
        self, foregrounds: dict[str, Foreground], pairs: Iterable[tuple[str, str]], length: int
    ) -> Array:
        pairs = list(pairs)
        return np.sum(
            [one.between(pairs, self.bandpasses, length) for one in foregrounds.values()], 0
        )

    def fiducial(self, pairs: Iterable[tuple[str, str]]) -> Array:
        """The C_ℓ that the sample variance is of, (pairs, 6, ℓ)."""
        cmb = self._experiment.whole_fiducial
        return cmb + self._between(self.settings.foregrounds, pairs, cmb.shape[1])

    def check(self) -> list[str]:
        """Refuse a bad sky before any job, and return warnings about what may mislead."""
        if self.settings.simulate:
            self.simulated_spectra()
            self._between(self.simulated_foregrounds(), self.pairs.values(), LMIN)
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
        info = {"dust": vars(self.settings.fiducial_dust), "frequencies": self.frequencies}
        # The rest is left out where it is not used, so that finished bandpowers are still found.
        if (synchrotron := self.settings.foregrounds["synchrotron"]) != Synchrotron():
            info["synchrotron"] = vars(synchrotron)
        return info | ({"bandpasses": own} if (own := self.measured_bandpasses) else {})

    @property
    def dependencies(self) -> list[Any]:
        """All that the `fiducial` and the `info` depend on, but for the config's own fiducial."""
        return [*self.info.values()]

    def simulated_spectra(self) -> Spectra:
        assert self.settings.simulate
        length = self._experiment.sky_length
        if self.settings.simulate.r is not None:
            return lcdm_with(self.settings.simulate.r, length)
        return inputs.sky_theory(self.settings.simulate.sky, length, "data.simulate.sky")

    def simulated_foregrounds(self) -> dict[str, Foreground]:
        return foregrounds_of(self.settings.simulate)
