"""The compiled loops of co-adding."""

from modemix.native.compiled import compiled
from modemix.spectra import Array


@compiled("void(f4[:, :, ::1], i8[::1], Array(f4, 3, 'C', readonly=True), f4[:, :, ::1])")
def add_weighted(weights: Array, rows: Array, maps: Array, total: Array) -> None:
    """total[rows] += weights[rows] @ maps, leaving out rows of −1."""
    for index, row in enumerate(rows):
        if row >= 0:
            i, q, u = maps[index, 0], maps[index, 1], maps[index, 2]
            for stokes in range(3):
                out, (a, b, c) = total[row, stokes], weights[row, stokes]
                for k in range(len(out)):
                    out[k] += a * i[k] + b * q[k] + c * u[k]


@compiled("void(f4[:, :, ::1], f4[:, :, ::1])")
def multiply(matrices: Array, maps: Array) -> None:
    """maps = matrices @ maps, pixel by pixel."""
    for pixel in range(len(maps)):
        (a, b, c), (d, e, f), (g, h, j) = matrices[pixel, 0], matrices[pixel, 1], matrices[pixel, 2]
        i, q, u = maps[pixel, 0], maps[pixel, 1], maps[pixel, 2]
        for k in range(len(i)):
            x, y, z = i[k], q[k], u[k]
            i[k], q[k], u[k] = a * x + b * y + c * z, d * x + e * y + f * z, g * x + h * y + j * z
