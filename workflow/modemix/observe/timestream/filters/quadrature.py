"""Each sweep's Legendre polynomials, with amplitudes from sums in place of integrals.

That is sotodlib's `subscan_polyfilter`. It is no least-squares fit, since the polynomials are not
quite orthogonal over the samples: the two differ by about order² over the sweep's length.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from modemix.native.vectors import LANES
from modemix.observe.timestream.filters.fit_kernel import cut, project, subtract
from modemix.observe.timestream.filters.gaps import bridge_within
from modemix.observe.timestream.filters.stretch import Operation, Stretch
from modemix.observe.timestream.kernel import TEMPLATES
from modemix.observe.timestream.scans.scan import ranges_of
from modemix.spectra import Array


class Quadrature:
    """Of `count` polynomials in the sample's index. The sums run over lines across the gaps."""

    def __init__(self, stretch: Stretch, count: int) -> None:
        self._sweeps = sweeps = stretch.sweeps
        groups = -(-count // TEMPLATES)
        both = np.zeros((2, stretch.length, groups * TEMPLATES), np.float32)
        lengths = sweeps[:, 1] - sweeps[:, 0]
        for length in np.unique(lengths).tolist():
            shapes = legvander(np.linspace(-1, 1, length), count - 1)
            weights = (
                (shapes - shapes.mean(axis=0)) * (2 * np.arange(count) + 1) / (length - 1 or 1)
            )
            weights[:, 0] = 1 / length
            for start, stop in sweeps[lengths == length]:
                both[:, start:stop, :count] = weights, shapes
        grouped = both.reshape(2, stretch.length, groups, TEMPLATES).transpose(0, 2, 1, 3)
        self._weights, self._shapes = np.ascontiguousarray(grouped)
        self._amplitudes = groups * TEMPLATES * len(sweeps)
        self._pieces = cut(sweeps[:, 0], sweeps[:, 1], groups * TEMPLATES * np.arange(len(sweeps)))

    def on_flags(self, flags: Array) -> Operation:
        gaps, bridged, ignored = [], np.zeros_like(flags), np.zeros_like(flags)
        for start, stop in self._sweeps:
            if (own := flags[start:stop]).all():
                ignored[start:stop] = True
            elif own.any():
                gaps.append((start + ranges_of(own), start, stop - 1))
                bridged[start:stop] = own
        samples = np.flatnonzero(bridged)

        def remove(signal: Array, tiles: slice) -> None:
            kept, sums = signal[:, samples], np.zeros((len(signal), self._amplitudes, LANES))
            for own in gaps:
                bridge_within(signal, *own)
            project(signal, ignored, self._pieces, self._weights, sums)
            signal[:, samples] = kept
            subtract(signal, self._pieces, self._shapes, sums)

        return remove
