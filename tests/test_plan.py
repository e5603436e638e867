from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from modemix.config.parts import Jobs
from modemix.planning.batches import Batch, plan_batches
from modemix.sky.multipoles import Multipoles
from modemix.transfer.columns.column import ELL, column

sizes = st.builds(Jobs, columns=st.integers(1, 9), realizations=st.integers(1, 120))
wishes = st.tuples(st.sets(st.integers(2, 90), min_size=1, max_size=12), st.integers(1, 150), sizes)


def draws(batches):
    return Counter(
        (label, index)
        for batch in batches
        for label, piece in batch.pieces.items()
        for index in piece.indices
    )


def planned(wish, classes, begun):
    multipoles, budget, jobs = wish
    columns = [column(ELL, Multipoles(ell, ell + 1), budget, classes) for ell in multipoles]
    wanted = {(one.label, index) for one in columns for index in range(one.count)}
    return wanted, plan_batches(columns, begun, jobs)


@given(wishes, wishes, st.sampled_from([None, 8]))
def test_every_draw_is_made_once_and_none_is_made_again(first, second, classes):
    wanted, begun = planned(first, classes, [])
    assert draws(begun) == Counter(wanted)
    wanted, batches = planned(second, classes, begun)
    assert all(draws(batches)[draw] == 1 for draw in wanted)
    assert set(draws(set(batches) - set(begun))) == wanted - set(draws(begun))
    assert [Batch.named(batch.name) for batch in batches] == batches


def test_ones_give_a_job_for_each_tuple():
    wanted, batches = planned(({5, 6}, 3, Jobs(columns=1, realizations=1, modes=1)), None, [])
    assert [(batch.draws, batch.mode_groups) for batch in batches] == [(1, ["T", "E", "B"])] * 6
    assert len(wanted) == 6
