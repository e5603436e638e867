"""Functions of symmetric matrices whose rows differ by many orders of magnitude."""

from collections.abc import Callable

import numpy as np

from modemix.spectra import Array


def standardized(matrix: Array) -> tuple[Array, Array]:
    """The roots of the diagonal, and the matrix (..., n, n) divided by them. Zeros stay zero."""
    sigma = np.sqrt(np.maximum(np.einsum("...ii->...i", matrix), 0))
    inverse = np.divide(1, sigma, out=np.zeros_like(sigma), where=sigma > 0)
    return sigma, matrix * outer(inverse)


def outer(values: Array) -> Array:
    """(..., n) to (..., n, n)."""
    return values[..., :, None] * values[..., None, :]


def of_eigenvalues(function: Callable[[Array], Array], matrix: Array) -> Array:
    """The matrices (..., n, n) with the same eigenvectors, and a function of their eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def is_positive(matrix: Array) -> bool:
    """Whether all the matrices (..., n, n) are positive definite."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def root(matrix: Array) -> Array:
    """L with L Lᵀ = `matrix`, less any negative part. It varies smoothly with the matrix."""
    sigma, correlation = standardized(matrix)
    return sigma[..., None] * of_eigenvalues(lambda v: np.sqrt(np.maximum(v, 0)), correlation)


def positive_part(matrix: Array) -> Array:
    factor = root(matrix)
    return factor @ factor.swapaxes(-1, -2)


def solve(covariance: Array, values: Array) -> Array:
    """covariance⁻¹ · values, for `values` (n,) or (n, k)."""
    sigma, correlation = standardized(covariance)
    return (np.linalg.solve(correlation, (values.T / sigma).T).T / sigma).T
