import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import Gaussian, Stratified, sampling_named, stratify
from modemix.transfer.columns.average import Average


def real_coefficients(modes, alm):
    """Coefficients of the real harmonics, which have unit variance."""
    zonal = modes.m == 0
    return np.vstack(
        [alm[zonal].real, 2**0.5 * alm[~zonal].real, 2**0.5 * alm[~zonal].imag]
    ).astype(float)


def estimate(sampling, modes, count, form, seed):
    """The mean over draws of a quadratic form, as any spectrum is. Its truth is the trace."""
    x = real_coefficients(modes, sampling.draw(modes, [seed], range(count)))
    cells = [sampling.cell(index) for index in range(count)]
    average = Average(strata=1 + max(stratum for _, stratum in cells))
    for cell, value in zip(cells, np.einsum("in,ij,jn->n", x, form, x), strict=True):
        average.add(*cell, 1, np.array([value]))
    return average.result(exact=sampling.name == "exact")


def random_form(modes):
    form = np.random.default_rng(0).normal(size=(modes.real_coefficients,) * 2)
    return form + form.T + np.diag(np.linspace(0, 9, len(form)))


@given(st.integers(2, 20), st.integers(1, 3))
def test_a_column_that_fits_the_budget_is_exact(low, width):
    modes = Multipoles(low, low + width)
    sampling, count = stratify(modes, 200, 16)
    found = estimate(sampling, modes, count, random_form(modes), 1)
    assert count == sum(2 * ell + 1 for ell in range(low, low + width))
    assert found.mean[0] == pytest.approx(np.trace(random_form(modes)), rel=1e-5)
    assert found.error[0] == 0


@pytest.mark.parametrize(
    ("modes", "budget"),
    [
        (Multipoles(40, 41), 64),
        (Multipoles(40, 41), 7),
        (Multipoles(9, 14), 100),
        (Multipoles(9, 14), 2),
        (Multipoles(9, 10), None),
    ],
)
def test_unbiased_and_errors_match_the_scatter_between_seeds(modes, budget):
    sampling, count = stratify(modes, budget, 16) if budget else (Gaussian(), 40)
    form, seeds = random_form(modes), 300
    found = [estimate(sampling, modes, count, form, seed) for seed in range(seeds)]
    means, errors = np.array([(one.mean[0], one.error[0]) for one in found]).T
    assert abs(means.mean() - np.trace(form)) < 3.5 * means.std() / np.sqrt(seeds)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(means.std(), rel=0.2)


def test_more_classes_than_orders_is_exact():
    modes = Multipoles(7, 8)
    found = estimate(Stratified(8), modes, 16, random_form(modes), 3)
    assert found.mean[0] == pytest.approx(np.trace(random_form(modes)), rel=1e-5)


@given(st.integers(2, 90), st.sampled_from([1, 5]), st.integers(1, 300))
def test_any_budget_is_kept_and_draws_do_not_depend_on_the_batch(low, width, budget):
    modes = Multipoles(low, low + width)
    sampling, count = stratify(modes, budget, 16)
    assert 1 <= count <= budget and sampling_named(sampling.name) == sampling
    last = sampling.draw(modes, [5], range(count - 1, count))
    np.testing.assert_array_equal(last, sampling.draw(modes, [5], range(count))[:, -1:])


def test_one_sky_has_an_unknown_error():
    modes = Multipoles(5, 6)
    assert np.isnan(estimate(Gaussian(), modes, 1, random_form(modes), 1).error)
