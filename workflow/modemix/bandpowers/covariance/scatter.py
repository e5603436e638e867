"""The mean of the cross-spectra between different splits of the data, and its covariance."""

import numpy as np

from modemix.spectra import Array

# Correlations are measured from few splits. Fading them out over this many bins keeps the
# covariance invertible, and the variances as they are.
_CORRELATED_BINS = 4
_LEAST_VARIANCE = 0.5


def mean_and_covariance(cross: Array) -> tuple[Array, Array]:
    """Of bandpowers (splits, splits, ..., bins) between each two splits; the diagonal is not used.

    The covariance is over the flattened trailing axes, and is that of the noise for this one sky.
    A cross-spectrum is the signal, plus a term a_i + a_j of signal × noise that pairs with a
    common split share, plus noise × noise e_ij of its own. With n splits the mean's variance is
    4 var(a)/n + 2 var(e)/(n(n−1)), and an analysis of variance separates the two.
    """
    n, shape = len(cross), cross.shape[2:]
    pairs = (cross + cross.swapaxes(0, 1)).reshape(n, n, -1).astype(np.float64) / 2
    upper = np.triu_indices(n, 1)
    mean = pairs[upper].mean(axis=0)
    centred = (pairs - mean) * ~np.eye(n, dtype=bool)[:, :, None]
    shared = centred.sum(axis=1) / (n - 2)
    own = (centred - shared[:, None] - shared[None, :])[upper]
    own_covariance = own.T @ own / (n * (n - 3) / 2)
    shared_covariance = shared.T @ shared / (n - 1)
    noise_term = 2 * np.diag(own_covariance) / (n * (n - 1))
    # The estimate of var(a) also holds var(e)/(n − 2). Taking that off can overshoot, so there is
    # a floor; one as high as the e term itself would bias the errors up.
    signal_term = 4 * (np.diag(shared_covariance) - np.diag(own_covariance) / (n - 2)) / n
    variance = np.maximum(noise_term + signal_term, _LEAST_VARIANCE * noise_term)

    pooled = 4 * shared_covariance / n + 2 * own_covariance / (n * (n - 1))
    scale = np.sqrt(
        np.divide(variance, np.diag(pooled), out=np.zeros_like(mean), where=variance > 0)
    )
    index = np.arange(len(mean)) % shape[-1]
    fade = np.maximum(1 - np.abs(index[:, None] - index) / _CORRELATED_BINS, 0)
    return mean.reshape(shape), pooled * np.outer(scale, scale) * fade
