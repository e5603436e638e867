"""The keys of `data` that describe its sky: the foregrounds, and what to simulate."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from modemix.config.parts import Theory, TheoryFile
from modemix.settings import KeyProblem, Number, Section, added
from modemix.sky.models import FOREGROUNDS, Dust, Foreground, Synchrotron


class DustSettings(Section):
    """One sky in all bands: a power law in ℓ, and a modified black body in frequency."""

    amplitude: Annotated[Number, Field(ge=0)] = Dust.amplitude
    """D_ℓ of BB at ℓ = 80 and 353 GHz, in μK² of CMB temperature."""
    slope: Annotated[Number, Field(ge=-4, le=4)] = Dust.slope
    """Of D_ℓ against ℓ."""
    ee_ratio: Annotated[Number, Field(ge=0)] = Dust.ee_ratio
    """EE over BB. Dust has no T here."""
    beta: Annotated[Number, Field(ge=0, le=4)] = Dust.beta
    """The index of its emissivity."""
    temperature: Annotated[Number, Field(ge=1)] = Dust.temperature
    """In K."""


class SynchrotronSettings(Section):
    """One sky in all bands, independent of the dust: a power law in ℓ and in frequency."""

    amplitude: Annotated[Number, Field(ge=0)] = Synchrotron.amplitude
    """D_ℓ of BB at ℓ = 80 and 23 GHz, in μK² of CMB temperature."""
    slope: Annotated[Number, Field(ge=-4, le=4)] = Synchrotron.slope
    """Of D_ℓ against ℓ."""
    ee_ratio: Annotated[Number, Field(ge=0)] = Synchrotron.ee_ratio
    """EE over BB. Synchrotron has no T here."""
    beta: Annotated[Number, Field(ge=-5, le=-2)] = Synchrotron.beta
    """The index of its Rayleigh-Jeans temperature."""


def _amplitude_alone(value: Any) -> Any:
    return {"amplitude": value} if isinstance(value, int | float | str) else value


_AMPLITUDE_ALONE = BeforeValidator(_amplitude_alone)


def foregrounds_of(*sections: Section | None) -> dict[str, Foreground]:
    """Each kind, from the first section that gives it. One that none gives has no amplitude."""

    def keys(name: str) -> dict[str, float]:
        given = filter(None, (getattr(section, name, None) for section in sections))
        return next((one.model_dump() for one in given), {})

    return {name: kind(**keys(name)) for name, kind in FOREGROUNDS.items()}


class SimulatedData(Section):
    """Simulated splits. With `aliasing`, their sky is a true mean over each pixel."""

    sky: Theory = TheoryFile(path="lcdm")
    """The sky's spectra."""
    r: Annotated[Number, Field(ge=0)] | None = added(None)
    """The tensor-to-scalar ratio of `lcdm`."""
    dust: Annotated[DustSettings | None, _AMPLITUDE_ALONE] = added(None)
    """Dust to add, scaled between the bands."""
    synchrotron: Annotated[SynchrotronSettings | None, _AMPLITUDE_ALONE] = added(None)
    """Synchrotron to add, likewise."""
    noise: Annotated[Number, Field(ge=0)] = 20
    """The depth of Q and U in the mean of the splits, in μK·arcmin. The noise is white and
    unfiltered, and follows each split's own hits.
    """
    subtract_leakage: bool = True
    """Subtract leakage from T, with the simulated sky's own T as the template."""
    split_signal: bool = False
    """Re-observe the sky through each split, as real data are, and not once through the whole scan.
    That is always done if the observer has `thin` or `splits`. With `thin`, each split is as large
    as one sample.
    """

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.r is not None and self.sky.path != "lcdm":
            raise KeyProblem("r", "it is set in the built-in lcdm alone. Remove it, or `sky`.")
        return self


class DataSky(Section):
    """The sky of the data."""

    simulate: SimulatedData | None = None
    """In place of `splits` and `template`: the 14 splits of the built-in flight or survey."""
    dust: Annotated[DustSettings | None, _AMPLITUDE_ALONE] = added(None)
    """The dust that the sample variance allows for, and whose shape is fitted. A number stands for
    `amplitude`. By default it is that of `simulate`.
    """
    synchrotron: Annotated[SynchrotronSettings | None, _AMPLITUDE_ALONE] = added(None)
    """Likewise. With an amplitude, it is fitted too."""

    @property
    def foregrounds(self) -> dict[str, Foreground]:
        """Those that the sample variance allows for: by default, any that are simulated."""
        return foregrounds_of(self, self.simulate)

    @property
    def fiducial_dust(self) -> Foreground:
        return self.foregrounds["dust"]
