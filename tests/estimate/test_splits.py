import numpy as np
import pytest

from modemix.bandpowers.released import mean_and_covariance


@pytest.mark.parametrize("signal", [0, 0.3, 3])
def test_error_bars_match_the_noise_scatter(signal):
    """From noise-dominated to signal-dominated, where pairs that share a split correlate most."""
    rng, sets = np.random.default_rng(0), 600
    sky = signal * rng.normal(size=(3, 200))
    means, variances = [], []
    for _ in range(sets):
        splits = sky + rng.normal(size=(14, 3, 200))
        mean, covariance = mean_and_covariance(np.einsum("ibm,jbm->ijb", splits, splits) / 200)
        assert np.linalg.eigvalsh(covariance)[0] > 0
        means.append(mean)
        variances.append(np.diag(covariance))
    power = (sky**2).mean(axis=1)
    true = np.sqrt((4 * power / 14 + 2 / (14 * 13)) / 200)
    assert np.all(np.abs(np.mean(means, axis=0) - power) < 3.5 * true / np.sqrt(sets))
    np.testing.assert_allclose(np.std(means, axis=0), true, rtol=3.5 / np.sqrt(2 * sets))
    np.testing.assert_allclose(np.sqrt(np.mean(variances, axis=0)), true, rtol=0.15)


def test_auto_spectra_are_not_used():
    cross = np.random.default_rng(1).normal(size=(5, 5, 2))
    spoiled = cross + 1e3 * np.eye(5)[:, :, None]
    for found, expected in zip(
        mean_and_covariance(spoiled), mean_and_covariance(cross), strict=True
    ):
        np.testing.assert_allclose(found, expected)
