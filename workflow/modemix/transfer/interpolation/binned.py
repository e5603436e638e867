"""The method `shift` for many sets of columns at once, which are binned as they slide.

No ℓ-by-ℓ array is made, so memory grows with the bins and not with lmax².
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from modemix.bins import Bins
from modemix.estimate.linear import Operator
from modemix.native.compiled import compiled
from modemix.spectra import Array
from modemix.transfer.interpolation.shift import known_columns, less_the_mask, shares_of, slides

_CHUNK_BYTES = 2**26


@compiled(
    *(
        f"void(i8[:, ::1], f8[:, ::1], i8[::1], f8[:, ::1], {real}[:, :, ::1], {real}[:, :, ::1])"
        for real in ("f4", "f8")
    )
)
def _gather(
    taps: Array, weights: Array, places: Array, scale: Array, values: Array, out: Array
) -> None:
    """Add a slide of `values` [ℓ, output, n] to `out` [row, output, n]."""
    for ell in range(len(places)):
        for tap in range(taps.shape[1] if places[ell] >= 0 else 0):
            for output in range(6 if weights[ell, tap] else 0):
                source, total = values[taps[ell, tap], output], out[places[ell], output]
                weight = out.dtype.type(weights[ell, tap] * scale[output, ell])
                for i in range(len(total)):
                    total[i] += weight * source[i]


@compiled("void(i8[:, ::1], f8[:, ::1], i8[::1], f8[:, ::1], f4[::1], f4[:, :, ::1])")
def _scatter(
    taps: Array, weights: Array, places: Array, scale: Array, power: Array, out: Array
) -> None:
    """Add a slide times `power` (n,) to `out` [row, ℓ, output · n]."""
    scaled = np.empty(out.shape[2], np.float32)
    for ell in range(len(places)):
        if places[ell] < 0:
            continue
        for output in range(len(scale)):
            own, factor = scaled[output * len(power) :], np.float32(scale[output, ell])
            for i in range(len(power)):
                own[i] = factor * power[i]
        for tap in range(taps.shape[1]):
            total, weight = out[places[ell], taps[ell, tap]], np.float32(weights[ell, tap])
            for i in range(len(total) if weight else 0):
                total[i] += weight * scaled[i]


@dataclass(frozen=True)
class Rows:
    """Output multipoles that are averaged in `bins`, or with None are each a row."""

    bins: Bins | None
    count: int
    places: Array  #: the row of each ℓ, or −1
    weights: Array  #: of each ℓ in its row

    @classmethod
    def of(cls, bins: Bins | None, length: int) -> Self:
        if not bins:
            return cls(None, length, np.arange(length), np.ones(length))
        average = bins.operator(length)
        places = np.where(average.any(axis=0), average.argmax(axis=0), -1)
        return cls(bins, len(bins), places, average.sum(axis=0))

    def average(self, spectra: Array) -> Array:
        return self.bins.average(spectra).astype(spectra.dtype) if self.bins else spectra

    def spread(self, values: Array) -> Array:
        """Spectra (..., ℓ) that are constant in each row, and whose `average` is `values`."""
        return values[..., self.places] * (self.places >= 0) if self.bins else values


def shifted(
    nodes: Array,
    samples: Array,
    targets: Array,
    known: tuple[Array, Operator | None, Array],
    rows: Rows,
) -> Iterator[tuple[Array, Array]]:
    """Some targets at a time, and their pseudo-spectra (n, targets, 6 inputs, 6, rows).

    `samples` are (n, nodes, 6 inputs, 6, ℓ), and `known` is the beam, kernel and boost of `shift`.
    """
    (beam, kernel, boost), (count, *_, length), dtype = known, samples.shape, samples.dtype
    rest, gains = np.empty((len(nodes), length, 6, count, 6), dtype), []
    for index, power in enumerate(beam):
        own = known_columns(kernel, index, nodes, boost)
        bare, gain = less_the_mask(samples[:, :, index] / boost, index, power[nodes], own)
        rest[..., index] = bare.transpose(1, 3, 2, 0)
        gains.append(gain)
    values, scale = rest.reshape(len(nodes), length, 6, -1), rows.weights * boost
    step = max(1, _CHUNK_BYTES // (36 * count * rows.count * dtype.itemsize))
    for some in (targets[start : start + step] for start in range(0, len(targets), step)):
        sums = np.zeros((len(some), rows.count, 6, 6 * count), dtype)
        for target, total in zip(some, sums, strict=True):
            for node, taps, weights in slides(nodes, target, length):
                _gather(taps, weights, rows.places, scale, values[node], total)
        found = sums.reshape(len(some), rows.count, 6, count, 6).transpose(3, 0, 4, 2, 1)
        shares = shares_of(nodes, some)
        for index, gain in enumerate(gains):
            for output, column in known_columns(kernel, index, some, np.ones(6)).items():
                found[:, :, index, output] += shares @ gain * rows.average(column)
        yield some, np.multiply(found, beam.T[some, :, None, None], dtype=dtype, order="C")


def summed_slides(
    nodes: Array, index: int, targets: Array, power: Array, boost: Array, rows: Rows
) -> Array:
    """One node's slides to some `targets`, summed with the weights `power` (n, targets).

    Returns (rows, ℓ, outputs, n), with one output for each row of `boost`.
    """
    length, scale = boost.shape[1], rows.weights * boost
    total = np.zeros((rows.count, length, len(boost) * len(power)), np.float32)
    for target, own in zip(targets, np.ascontiguousarray(power.T, np.float32), strict=True):
        for _, taps, weights in slides(nodes, target, length, only=index):
            _scatter(taps, weights, rows.places, scale, own, total)
    return total.reshape(rows.count, length, len(boost), -1)
