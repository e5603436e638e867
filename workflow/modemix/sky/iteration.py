"""Iterations of a batched analysis, as healpy's and NaMaster's, with no map of the whole sphere.

An iteration synthesizes the a_ℓm on every pixel, and adds the analysis of what is left of the map.
With a₀ from plain quadrature, that is a ← a₀ + E a, where E is the identity less a synthesis and
its analysis: the error of the quadrature. It has two parts, and each needs only a few rings.

- The sum over rings is not the integral over θ. The two differ only where the rings' spacing
  changes abruptly, so their difference is a sum over a few nodes there, with signed weights.
- A ring of n pixels cannot tell m from m + n. That matters only if the harmonics reach m = n/2
  on that ring.

On CAR only the rings of the map's rows are fitted, so E is not small. But they are all long, so
nearly every m is iterated by itself, on those rings.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from modemix.grids import Grid
from modemix.sky.transform import SPINS, real_product
from modemix.sky.wigner import harmonics
from modemix.spectra import Array

# A node whose weight is below this share of its area is left out.
_NEGLIGIBLE = 1e-7
# The window falls from 1 to 0, to within 1e-7, over twice this many of its widths.
_WIDTHS = 3.7
_TABLE_BYTES = 64 * 2**20
# Smaller harmonics count as zero, since their products would be subnormal, and slow.
_TINY = 1e-10


def _shortfall(theta: Array, areas: Array, degree: int) -> tuple[Array, Array]:
    """Nodes and weights for the integral less the sum over rings, of polynomials in cos θ.

    That difference is known for each cos kθ. Beyond k = `degree` it is faded out, smoothly and
    before the rings' own spacing shows in it, so that its Fourier series is zero at most angles.
    """
    from scipy.special import erfc

    stop = max(int(2 * np.pi / np.diff(theta).max()), degree + 16)
    stop = min(stop, 8 * degree + 256)
    k, integrals = np.arange(stop), np.zeros(stop)
    integrals[::2] = 4 * np.pi / (1 - k[::2] ** 2.0)
    missing = integrals - [areas @ np.cos(one * theta) for one in k]
    window = erfc(_WIDTHS * (2 * k - degree - stop) / (stop - degree)) / 2
    count = (stop + degree) // 2 + 1
    nodes = np.pi * (np.arange(count) + 0.5) / count
    series = missing * window * np.where(k > 0, 2, 1) / count
    weights = np.array([series @ np.cos(k * node) for node in nodes])
    needed = np.abs(weights) > _NEGLIGIBLE * 2 * np.pi**2 * np.sin(nodes) / count
    return nodes[needed], weights[needed]


def _reach(theta: Array, lmax: int) -> Array:
    """The m beyond which every harmonic up to `lmax` is below 1e-8 at each angle."""
    turning = (lmax + 0.5) * np.sin(theta)
    return np.minimum(turning + 7 * np.cbrt(turning) + 4, lmax).astype(np.intp)


def _iterate_alone(table: Array, fields: Sequence[Array], iterations: int) -> None:
    """Add E a + E² a + … to real `fields` (ℓ, n), where E is 1 − `table` `table`ᵀ.

    For many maps it pays to multiply the table by itself first, over its rings or over ℓ.
    """
    (length, rings), count = table.shape, sum(one.shape[1] for one in fields)
    directly = 2 * iterations * length * rings * count
    by_multipole = length**2 * (rings / 2 + iterations * count)
    by_ring = rings**2 * (length / 2 + (iterations - 1) * count) + 2 * length * rings * count
    error = None
    if min(by_multipole, by_ring) < directly:
        table *= np.abs(table) > _TINY
        error = table.T @ table if by_ring < by_multipole else table @ table.T
        np.negative(error, out=error).flat[:: len(error) + 1] += 1
    for field in fields:
        if error is not None and by_ring < by_multipole:
            # Eᵏ a is a, less the table times the first k powers of `error` on a's phases.
            term = table.T @ field
            total = iterations * term
            for times in range(iterations - 1, 0, -1):
                term = error @ term
                total += times * term
            field *= iterations + 1
            field -= table @ total
            continue
        term = field
        for _ in range(iterations):
            term = term - table @ (table.T @ term) if error is None else error @ term
            field += term


class Iteration:
    """What iterations add to the a_ℓm up to `lmax`, in the layout of `Rings.analyze`.

    `of_lone_orders` finishes each m that no ring confuses with another. For the others, `collect`
    each run of m into the `room`, then `iterate`, and then `spread` each run. Between those steps
    the fields are held as `phases` [field, m · node, map]: their Fourier coefficients along the
    nodes that each m needs.
    """

    def __init__(self, grid: Grid, lmax: int) -> None:
        fitted = grid.own_rings
        rings = {name: values[fitted] for name, values in grid.ring_geometry.items()}
        lengths = rings["nphi"].astype(np.intp)
        areas, reach = grid.ring_areas[fitted] * lengths, _reach(rings["theta"], lmax)
        self._lone = int(np.clip(lengths.min() - lmax, 0, lmax + 1))
        self._rings = rings["theta"], np.sqrt(areas).astype(np.float32), reach
        nodes = weights = np.empty(0)
        if self._lone <= lmax:
            nodes, weights = _shortfall(rings["theta"], areas, 2 * lmax)
        short = np.flatnonzero(lengths <= 2 * reach)
        self.lmax, self._theta = lmax, np.append(nodes, rings["theta"][short])
        m = np.arange(lmax + 1)[:, None]
        lowest = np.append(np.full(len(nodes), self._lone), (lengths - reach)[short])
        self._needed = (lowest <= m) & (m <= _reach(self._theta, lmax))
        self._starts = np.append(0, np.cumsum(self._needed.sum(axis=1)))
        self._tables: dict[tuple[int, int], Array] = {}
        self._keeps_tables = 20 * (self._needed * (lmax + 1 - m)).sum() < _TABLE_BYTES

        # Each term takes a node's phase at one m, which may be negative, to that at another.
        orders, node = np.nonzero(self._needed[:, : len(nodes)])
        terms: list[Sequence[Array]] = [(node, orders, orders, weights[node])]
        for index, ring in enumerate(short, start=len(nodes)):
            length, top = lengths[ring], reach[ring]
            for step in length * np.arange(-(2 * top // length), top // length + 1):
                orders = np.arange(max(0, -top - step), min(top, top - step) + 1)
                value = -areas[ring] * np.exp(1j * step * rings["phi0"][ring])
                terms += [np.broadcast_arrays(index, orders, orders + step, value)] * bool(step)
        self._direct, self._mirrored = self._matrices(
            *map(np.concatenate, zip(*terms, strict=True))
        )

    def _matrices(self, node: Array, target: Array, source: Array, value: Array) -> list[Any]:
        """Sparse matrices for the terms from m ≥ 0, and for those from m < 0."""
        from scipy.sparse import csr_array

        place = np.cumsum(self._needed).reshape(self._needed.shape) - 1
        rows, columns = place[target, node], place[np.abs(source), node]
        return [
            csr_array((value[own], (rows[own], columns[own])), (len(self),) * 2, np.complex64)
            for own in (source >= 0, source < 0)
        ]

    def __len__(self) -> int:
        """How many phases one field of one map has."""
        return int(self._starts[-1])

    def _each_field(self, m: int, phases: Array) -> Sequence[tuple[Array, Array]]:
        """For one m, each field's harmonics (ℓ from m, node) and its part of the `phases`."""
        if m > self.lmax or self._starts[m] == self._starts[m + 1]:
            return []
        spins, theta = SPINS[: len(phases)], self._theta[self._needed[m]]
        tables = self._tables if self._keeps_tables else {}
        for spin in spins:
            if (m, spin) not in tables:
                tables[m, spin] = harmonics(m, spin, theta, m, self.lmax + 1)
        own = phases[:, self._starts[m] : self._starts[m + 1]]
        return [(tables[m, spin], part) for spin, part in zip(spins, own, strict=True)]

    def of_lone_orders(
        self, runs: Iterator[tuple[int, Array]], iterations: int
    ) -> Iterator[tuple[int, Array]]:
        """The `runs` of `Rings.analyze`, with those orders iterated in place."""
        theta, roots, reach = self._rings
        for first, alm in runs:
            spins = SPINS[: alm.shape[1]]
            for m, fields in zip(range(first, self._lone), alm.view(np.float32), strict=False):
                own = fields[:, m - first : self.lmax + 1 - first]
                for spin in dict.fromkeys(spins):
                    table = harmonics(m, spin, theta[reach >= m], m, self.lmax + 1)
                    table *= roots[reach >= m]
                    alike = [one for one, s in zip(own, spins, strict=True) if s == spin]
                    _iterate_alone(table, alike, iterations)
            yield first, alm

    def room(self, fields: int, count: int) -> Array:
        """For the phases of so many fields and maps."""
        return np.empty((fields, len(self), count), dtype=np.complex64)

    def collect(self, first: int, alm: Array, phases: Array) -> None:
        """Fill in the phases of a_ℓm [m − `first`, field, ℓ − `first`, map]."""
        for offset, fields in enumerate(alm):
            for row, (table, part) in enumerate(self._each_field(first + offset, phases)):
                real_product(table.T, fields[row, offset : offset + len(table)], part)

    def spread(self, first: int, phases: Array, alm: Array) -> None:
        """Fill a_ℓm [m − `first`, field, ℓ − `first`, map] from the result of `iterate`."""
        alm[:] = 0
        for offset, fields in enumerate(alm):
            for row, (table, part) in enumerate(self._each_field(first + offset, phases)):
                real_product(table, part, fields[row, offset : offset + len(table)])

    def iterate(self, phases: Array, iterations: int) -> Array:
        """From the phases of a₀, which it overwrites, to those of E a₀ + E² a₀ + …"""
        total = np.zeros_like(phases)
        alm = np.empty((self.lmax + 1, phases.shape[2]), dtype=np.complex64)
        for iteration in range(iterations):
            for m in range(self.lmax + 1 if iteration else 0):
                for table, part in self._each_field(m, phases):
                    real_product(table, part, alm[m:])
                    real_product(table.T, alm[m:], part)
            # A field at −m is the conjugate of its partner at m. T is its own partner.
            for pair in (phases[:1], *phases[1:].reshape(-1, 2, *phases.shape[1:])):
                mirrored = [self._mirrored @ field.conj() for field in pair[::-1]]
                for field, other in zip(pair, mirrored, strict=True):
                    np.add(self._direct @ field, other, out=field)
            total += phases
        return total
