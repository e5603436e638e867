"""Draws that can be added to, and batches whose columns differ in their draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from modemix.config.parts import Jobs
from modemix.planning.batches import Batch, plan_batches
from modemix.planning.design import LADDER
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import sampling_named
from modemix.transfer.columns.column import ELL, nested_column
from modemix.transfer.columns.sums import average_of


def real(alm):
    """The real coefficients of one multipole, each of unit variance."""
    return np.concatenate([alm[:1].real, 2**0.5 * alm[1:].real, 2**0.5 * alm[1:].imag])


@pytest.mark.parametrize(
    ("ell", "budget"), [(9, 4), (9, 12), (9, 24), (70, 4), (70, 16), (70, 24), (70, 64)]
)
def test_the_mean_is_a_quadratic_forms_trace_within_its_stated_error(ell, budget):
    """The form is the power in a sixth of a ring, after a filter that removes m = 0."""
    multipoles, phi = Multipoles(ell, ell + 1), np.linspace(0, 1, 200)
    m = np.arange(1, ell + 1)[:, None]
    waves = np.concatenate([0 * phi[None], np.cos(m * phi), np.sin(m * phi)]) * np.sin(np.pi * phi)
    column, trace = nested_column(ELL, multipoles, budget, 16), (waves**2).sum()
    found, draws = [], range(column.count)
    for seed in range(150):
        alm = sampling_named(column.sampling).draw(multipoles, [seed], draws)
        powers, average = ((real(alm).T @ waves) ** 2).sum(axis=1), average_of(column)
        average.add(np.array([(index, 0, 1) for index in draws]), powers[:, None])
        found.append([(one := average.result()).mean[0] / trace - 1, one.error[0] / trace])
    off, stated = np.transpose(found)
    if column.count == 2 * ell + 1:
        assert np.abs(off).max() < 1e-6 and not stated.any()
        return
    assert abs(off.mean()) < 3.5 * off.std() / 150**0.5
    assert np.sqrt((stated**2).mean()) == pytest.approx(off.std(), rel=0.3)


DESIGNS = st.dictionaries(st.integers(2, 90), st.integers(0, 6), min_size=1, max_size=30)


@given(DESIGNS, DESIGNS, st.integers(1, 20), st.integers(1, 50))
def test_batches_hold_each_draw_once_and_their_names_say_which(first, more, columns, draws):
    jobs, batches = Jobs(columns=columns, realizations=draws), []
    grown = {ell: first.get(ell, 0) + more.get(ell, 0) for ell in first | more}
    for design in (first, grown):
        wanted = [
            nested_column(ELL, Multipoles(ell, ell + 1), LADDER[step], 16)
            for ell, step in design.items()
        ]
        batches = plan_batches(wanted, batches, jobs)
        assert [Batch.named(one.name) for one in batches] == batches
        for column in wanted:
            held = (one.pieces[column.label] for one in batches if column.label in one.pieces)
            assert sorted(i for piece in held for i in piece.indices) == [*range(column.count)]
