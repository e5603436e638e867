import healpy as hp
import numpy as np
import pytest
from scipy import sparse

from modemix import InputError
from modemix.observe.interface import MapSkies
from modemix.observe.matrix import MatrixObserver

NSIDE, NPIX = 4, 192
MAPS = np.random.default_rng(0).normal(size=(4, 3, NPIX)).astype(np.float32)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "matrix.npz"


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("ordering", ["nested", "ring"])
def test_it_is_the_dense_product(path, ordering, layout):
    matrix = sparse.random_array((3 * NPIX, 3 * NPIX), density=0.005, rng=1, format=layout)
    sparse.save_npz(path, matrix)
    order = hp.nest2ring(NSIDE, np.arange(NPIX)) if ordering == "nested" else np.arange(NPIX)
    expected = np.empty_like(MAPS)
    expected[:, :, order] = (MAPS[:, :, order].reshape(4, -1) @ matrix.toarray().T).reshape(
        4, 3, -1
    )
    pixels = np.arange(5, 100, 7)
    observed = MatrixObserver(path, NSIDE, ordering).observe(MapSkies(MAPS), pixels)
    np.testing.assert_allclose(observed, expected[:, :, pixels].T, atol=1e-6)


@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_coverage_follows_the_rows_and_rendering_the_columns(path, layout):
    entries = ([1.0, 1.0], ([2 * NPIX + 10, 50], [NPIX + 3, 99]))
    sparse.save_npz(path, sparse.coo_array(entries, shape=(3 * NPIX,) * 2).asformat(layout))
    observer, rendered = MatrixObserver(path, NSIDE), []

    class Watched(MapSkies):
        def render(self, pixels, which):
            rendered.extend(pixels)
            return super().render(pixels, which)

    assert observer.covered().tolist() == sorted(hp.nest2ring(NSIDE, [10, 50]))
    observer.observe(Watched(MAPS), hp.nest2ring(NSIDE, [10]))
    assert not observer.observe(Watched(MAPS), hp.nest2ring(NSIDE, [11])).any()
    assert rendered == [hp.nest2ring(NSIDE, 3)]


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((144, 144), "set nside: 2"), ((192, 192), "temperature alone"), ((576, 5), "square")],
)
def test_the_shape_alone_is_enough_to_refuse(path, shape, cause):
    np.savez(path, shape=shape)
    with pytest.raises(InputError, match=f"observer.path: .*{cause}"):
        MatrixObserver(path, NSIDE)


def test_files_that_are_no_matrix_are_refused(path):
    with pytest.raises(InputError, match="No such file"):
        MatrixObserver(path, NSIDE)
    np.savez(path, dense=np.eye(3))
    with pytest.raises(InputError, match="not a whole SciPy sparse matrix"):
        MatrixObserver(path, NSIDE)
    sparse.save_npz(path, sparse.eye_array(3 * NPIX, format="csr"))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="not a whole SciPy sparse matrix"):
        MatrixObserver(path, NSIDE)


@pytest.mark.parametrize(
    ("part", "value", "cause"), [("data", np.nan, "NaN"), ("indices", 10**6, "not a whole")]
)
def test_damaged_entries_are_refused(path, part, value, cause):
    matrix = sparse.eye_array(3 * NPIX, format="csr")
    getattr(matrix, part)[0] = value
    sparse.save_npz(path, matrix)
    with pytest.raises(InputError, match=cause):
        MatrixObserver(path, NSIDE).observe(MapSkies(MAPS), np.arange(NPIX))
