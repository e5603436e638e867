"""The templates that filters fit, as functions of the azimuth, the plate's angle and time."""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.legendre import legvander

from modemix.observe.timestream.filters.stretch import Stretch
from modemix.spectra import Array

_TURN, _ROUNDING = 2 * np.pi, 1e-9


@dataclass
class Shapes:
    """All the templates of one fit."""

    #: How many polynomials in `abscissa` each sweep has.
    polynomials: int = 0
    abscissa: Array = field(default_factory=lambda: np.empty(0))
    #: Each sample's bin, from 0. A bin's template is 1 on its samples.
    bins: Array | None = None
    #: Templates that span the stretch, each (samples,), and whether each is taken off once fitted.
    dense: list[Array] = field(default_factory=list)
    subtracted: list[bool] = field(default_factory=list)

    def add(self, templates: Array, *, subtracted: bool = True) -> None:
        self.dense += list(templates)
        self.subtracted += [subtracted] * len(templates)


def trend(stretch: Stretch, lowest: int, order: int) -> Array:
    """Legendre polynomials in the sample's index."""
    return legvander(2 * np.arange(stretch.length) / stretch.length - 1, order).T[lowest:]


def harmonics(stretch: Stretch, count: int) -> Array:
    """The cosines and sines of 1 to `count` times the plate's angle."""
    waves, first = np.empty((count, 2, stretch.length)), np.exp(1j * stretch.plate)
    wave = first.copy()
    for cos, sin in waves:
        cos[:], sin[:] = wave.real, wave.imag
        wave *= first
    return waves.reshape(2 * count, -1)


def azimuth_and_range(stretch: Stretch) -> tuple[Array, float, float]:
    azimuth, given = stretch.azimuth, stretch.block.azimuth_range
    low, high = azimuth[stretch.used].min(), azimuth[stretch.used].max()
    if high - low > _TURN:
        return azimuth % _TURN, 0, _TURN
    if given is not None:
        low, high = given + _TURN * np.round((low + high - np.sum(given)) / 2 / _TURN)
    return azimuth, low, high


def is_rightward(stretch: Stretch) -> Array:
    """Whether each sample's sweep is toward greater azimuth."""
    rightward, azimuth = np.zeros(stretch.length, dtype=bool), stretch.azimuth
    for start, stop in stretch.sweeps:
        rightward[start:stop] = azimuth[stop - 1] > azimuth[start]
    return rightward


def ground(stretch: Stretch, lowest: int, order: int, by_direction: bool) -> Array:
    """Legendre polynomials over the scan's range of azimuth."""
    azimuth, low, high = azimuth_and_range(stretch)
    templates = legvander(2 * (azimuth - low) / (high - low or 1) - 1, order).T[lowest:]
    if not by_direction:
        return templates
    rightward = is_rightward(stretch)
    return np.concatenate([templates * rightward, templates * ~rightward])


def azimuth_in_bins(stretch: Stretch, width: float | None, count: int | None) -> Array:
    """In bins of a `width`, from 0, or in `count` bins across the scan's range, from its start."""
    azimuth, low, high = azimuth_and_range(stretch)
    if count is None:
        whole, rest = np.divmod(azimuth, width or 1)
        return np.asarray(whole + np.minimum(rest / (width or 1), 1 - _ROUNDING))
    place = (azimuth - low) / (high - low or 1) * count
    # A sample on an edge is in the bin that NumPy's histogram gives it, whatever the rounding.
    bins = np.digitize(azimuth, np.linspace(low, high, count + 1)[1:-1])
    inside = np.clip(place, bins, bins + 1 - _ROUNDING)
    return np.where(np.abs(place - inside) < 2 * _ROUNDING, inside, place)


def ground_bins(stretch: Stretch, place: Array, by_direction: bool) -> Array:
    """Each sample's bin, given its `azimuth_in_bins`."""
    bins = 2 * np.floor(place) + (is_rightward(stretch) if by_direction else 0)
    return np.unique(bins, return_inverse=True)[1]
