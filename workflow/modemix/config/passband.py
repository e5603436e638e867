"""The keys of a receiver that say which frequencies it sees."""

from typing import Annotated, Literal

from pydantic import BeforeValidator

from modemix.settings import File, Positive, Section, Whole, added, lower, shorthand


class BandpassFile(Section):
    """A table of transmission against frequency, in any scale, and how to read it."""

    path: File
    """The file: text, or FITS such as Planck's instrument model."""
    units: str | None = None
    """`GHz`, `Hz`, `MHz`, `THz`, `cm^-1`, `mm` or `um`. By default the header's, or else GHz."""
    response: Annotated[Literal["radiance", "rj"] | None, BeforeValidator(lower)] = None
    """What the transmission multiplies: spectral radiance, or Rayleigh-Jeans temperature. By
    default it is `radiance`, but for LFI's extensions of Planck's instrument model.
    """
    column: Whole | str | None = None
    """That of the transmission: a name, or a number from 1. By default it follows the frequency."""
    extension: str | None = None
    """The name of a FITS extension. By default it is the only one, or Planck's for this band."""


class Passband(Section):
    """The frequencies of a receiver."""

    frequency: Positive | None = added(None)
    """In GHz, for scaling foregrounds between bands. By default it is the band's name, if that is a
    number from 10 to 1500, as in `150`, `f090` or `90GHz`.
    """
    bandpass: Annotated[BandpassFile | None, shorthand("path")] = added(None)
    """A file of its transmission, which foregrounds are then integrated over."""
