"""The result does not depend on how, or in which order, the work was done."""

import mock_spice
import pytest
from running import SMALL, assert_same_matrix, build, matrix_of

from modemix import InputError, read_matrix
from modemix.runner.clean import unused_files
from modemix.runner.store import Unusable
from modemix.stages.preview import preview

TWO_BANDS = SMALL | {
    "receivers": [{"name": "a b'$c", "band": 95, "fwhm": 90}, {"name": "b"}, {"name": "c"}],
    "observer": {"flight": {"sweeps": 100, "detectors": 8, "sample_rate": 2}},
    "bins": [2, 20],
    "buffer": 5,
}


@pytest.mark.parametrize("sampling", ["gaussian", "stratified"])
@pytest.mark.thorough
def test_one_job_for_each_tuple_gives_the_same_matrix(tmp_path, sampling):
    settings = TWO_BANDS | {"sampling": sampling}
    together = build(tmp_path / "together", settings)
    ones = {"columns": 1, "realizations": 1, "modes": 1}
    apart = build(tmp_path / "apart", settings | {"jobs": ones})
    assert sum(rule == "reobserve" for rule, _ in apart.executed) == 2 * 4 * 3 * 3
    for pair in ("95x95", "95x150", "150x150"):
        assert_same_matrix(matrix_of(apart, pair=pair), matrix_of(together, pair=pair))


def test_more_realizations_and_columns_simulate_only_what_is_new(tmp_path):
    settings = SMALL | {"observer": "identity", "matrices": ["interp"]}
    first = build(tmp_path / "grown", settings)
    settings |= {"realizations": 6, "matrices": ["full"]}
    grown, fresh = build(tmp_path / "grown", settings), build(tmp_path / "fresh", settings)

    def observed(run):
        names = {words[1] for rule, words in run.executed if rule == "reobserve"}
        return sum(batch.draws for batch in run.batches if batch.name in names)

    assert observed(first) + observed(grown) == observed(fresh) == 6 * 46
    assert_same_matrix(matrix_of(grown, "full"), matrix_of(fresh, "full"))


def test_a_preview_is_marked_and_is_the_matrix_of_the_finished_skies(tmp_path):
    settings = SMALL | {"observer": "identity", "jobs": {"columns": 50, "realizations": 2}}
    nothing = build(tmp_path / "none", settings, skip=lambda rule, _: True)
    with pytest.raises(InputError, match="too little is finished"):
        preview(nothing)
    late = ("average", "matrix", "report")
    half = build(tmp_path, settings, skip=lambda rule, words: rule in late or "r2-4" in str(words))
    (path,) = preview(half)
    assert "PREVIEW, from 50%" in read_matrix(path).cautions[0]
    assert "preview" in path.name
    expected = build(tmp_path / "two", settings | {"realizations": 2})
    assert_same_matrix(read_matrix(path), matrix_of(expected))


@pytest.mark.parametrize("fault", ["flipped bit", "foreign"])
@pytest.mark.parametrize("victim", ["maps", "spectra"])
def test_a_gather_refuses_a_bad_file_by_name(tmp_path, victim, fault):
    settings = SMALL | {"observer": "identity"}
    other = build(tmp_path / "other", settings | {"seed": 2})
    late = ["average", "matrix", "report"] + ["spectra"] * (victim == "maps")
    run = build(tmp_path, settings, skip=lambda rule, _: rule in late)
    (path,), (foreign,) = (one.context.work.glob(f"{victim}/*/bin*.npz") for one in (run, other))
    content = bytearray((foreign if fault == "foreign" else path).read_bytes())
    content[len(content) // 2] ^= fault == "flipped bit"
    path.write_bytes(content)
    with pytest.raises(Unusable, match=f"{victim}/.*(damaged|foreign)"):
        build(tmp_path, settings)
    assert_same_matrix(
        matrix_of(build(tmp_path, settings)), matrix_of(build(tmp_path / "x", settings))
    )


@pytest.mark.thorough
def test_a_users_polspice_gives_the_matrix_of_the_native_one(tmp_path):
    window = {"window": "cosine", "sigma": 40, "theta_max": 40}
    settings = SMALL | {"observer": "identity", "realizations": 1, "bins": [2, 48]}
    native = matrix_of(build(tmp_path, settings | {"estimator": window, "keep_maps": True}))
    external = window | {"kind": "spice", "path": str(mock_spice.install(tmp_path))}
    run = build(tmp_path, settings | {"estimator": external})
    assert [rule for rule, _ in run.executed if rule in ("reobserve", "spectra")] == ["spectra"]
    assert_same_matrix(matrix_of(run), native)


def test_clean_finds_only_what_the_last_run_cannot_use(tmp_path):
    old = build(tmp_path, SMALL | {"observer": "identity"})
    assert unused_files(old.stages) == []
    new = build(tmp_path, SMALL | {"observer": "identity", "seed": 2})
    assert old.spectra.output(old.batches[0].name) in unused_files(new.stages)
    assert new.spectra.output(new.batches[0].name) not in unused_files(new.stages)
