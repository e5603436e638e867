import os

import numpy as np
import pytest

from modemix.runner.store import Stored, Unusable, set_aside, write_arrays


def refuse(*_):
    raise OSError("not on this file system")


@pytest.mark.parametrize("advice_is_taken", [True, False])
def test_large_arrays_come_back_whole(tmp_path, monkeypatch, advice_is_taken):
    if not advice_is_taken:
        monkeypatch.setattr(os, "posix_fadvise", refuse)
    rng, path = np.random.default_rng(0), tmp_path / "arrays.npz"
    arrays = {
        "long_rows": rng.random((2, 700_001)),
        "strided": rng.random((9000, 3, 100), dtype=np.float32)[:, :, 3:60],
        "empty": np.zeros((0, 3)),
    }
    write_arrays(path, arrays.items())
    with np.load(path) as by_numpy:
        for name, values in arrays.items():
            np.testing.assert_array_equal(by_numpy[name], values, strict=True)
            np.testing.assert_array_equal(Stored(path)[name], values, strict=True)
            np.testing.assert_array_equal(np.concatenate([*Stored(path).slabs(name)]), values)


def test_a_damaged_file_is_set_aside_once_by_several_readers(tmp_path):
    path = tmp_path / "arrays.npz"
    write_arrays(path, [("values", np.ones(10**6))])
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(Unusable, match="damaged"):
        Stored(path)["values"]
    set_aside(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [damaged]
