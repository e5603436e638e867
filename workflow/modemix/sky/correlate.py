"""The compiled loop that turns white a_ℓm into correlated T, E and B."""

from modemix.native.compiled import compiled
from modemix.spectra import Array


@compiled("void(f4[:, :, ::1], i8[::1], c8[:, :, ::1], i8, c8[:, :, ::1])")
def correlate(mixing: Array, ell: Array, white: Array, first: int, alm: Array) -> None:
    """alm[field, index, draw from `first`] = mixing[ℓ] · white[draw, :, index]."""
    for index in range(len(ell)):
        for field in range(3):
            a, b, c = mixing[ell[index], field]
            for draw in range(len(white)):
                x, y, z = white[draw, 0, index], white[draw, 1, index], white[draw, 2, index]
                real, imaginary = a * x.real + b * y.real, a * x.imag + b * y.imag
                alm[field, index, first + draw] = complex(real + c * z.real, imaginary + c * z.imag)
