import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import plain
import pytest
from running import SMALL
from scipy.spatial.transform import Rotation

from modemix import InputError
from modemix.config import parse_config
from modemix.observe.interface import MapSkies, all_pixels
from modemix.observe.timestream import pointing_file
from modemix.observe.timestream.observer import Timestream
from modemix.observe.timestream.pointing_file import PointingFile, write_pointing
from modemix.observe.timestream.scans.scan import Block, Detectors
from modemix.stages.prepare import checked_run


def observation(seed=0, count=5, samples=400, sweeps=((3, 60), (60, 110), (130, 400))):
    rng = np.random.default_rng(seed)
    return Block(
        Detectors(Rotation.random(count, rng).as_quat(), *rng.uniform(0.5, 1, (3, count))),
        boresight=Rotation.random(samples, rng).as_quat(),
        plate=rng.uniform(0, 6, samples),
        azimuth=rng.uniform(0, 1, samples),
        time=np.arange(samples) / 10,
        sweeps=np.array(sweeps),
        flags=rng.random((count, samples)) < 0.1,
    )


class InMemory(list):
    block = list.__getitem__


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "it's {a} $b.h5"
    write_pointing(path, [observation()])
    return path


def change(path, **datasets):
    with h5py.File(path, "r+") as file:
        group = file["observations/000000"]
        for name, values in datasets.items():
            group.pop(name, None)
            if values is not None:
                group[name] = values


@pytest.mark.parametrize("size", [100, 600, 10**6])
def test_any_cut_into_blocks_observes_like_the_original(path, monkeypatch, size):
    monkeypatch.setattr(pointing_file, "BLOCK_SAMPLES", size)
    original = InMemory([observation(0), observation(1, count=3)])
    write_pointing(path, iter(original))
    sky = np.random.default_rng(2).normal(size=(3, 48))
    observer = Timestream(PointingFile(path), 2, threads=2)
    observed = observer.observe(MapSkies(sky[None]), all_pixels(2))
    np.testing.assert_allclose(observed[:, :, 0].T, plain.reobserve(original, sky), atol=1e-5)


@pytest.mark.parametrize(("count", "length", "sweeps"), [(10, 1000, 100), (300, 3000, 2)])
def test_blocks_are_of_a_useful_size_from_any_thread(path, count, length, sweeps):
    edges = length * np.arange(sweeps + 1)
    whole = observation(0, count, edges[-1], np.column_stack([edges[:-1], edges[1:]]))
    write_pointing(path, [whole])
    scan = PointingFile(path)
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(scan.block, range(len(scan))))
    assert all(100_000 <= block.flags.size <= 300_000 for block in blocks)
    assert sum(block.flags.size for block in blocks) == scan.samples == whole.flags.size
    assert sum(block.flags.sum() for block in blocks) == whole.flags.sum()


def test_optional_datasets_have_their_documented_defaults(path):
    change(path, plate=None, flags=None, angle=None, efficiency=None, weight=None)
    block = PointingFile(path).block(0)
    plane = block.detectors
    assert not (block.plate.any() or block.flags.any() or plane.angle.any())
    assert plane.efficiency.tolist() == plane.weight.tolist() == [1.0] * 5


@pytest.mark.parametrize(
    ("datasets", "cause"),
    [
        ({"time": None}, "time is missing"),
        ({"boresight": np.zeros((4, 400))}, r"boresight is float64 of shape \(4, 400\)"),
        ({"flags": np.zeros((400, 5))}, r"flags .* \(5, 400\)"),
        ({"sweeps": [[100, 200], [0, 101]]}, r"\[0, 101\] and \[100, 200\] overlap"),
        ({"sweeps": [[0, 401]]}, "from 0 to 400"),
        ({"sweeps": [[0.5, 30.2]]}, "sample indices"),
        ({"sweeps": np.zeros((0, 2))}, "no sweep"),
        ({"quats": np.ones((5, 4))}, "unit quaternion"),
        ({"weight": [1, 1, -1, 1, 1]}, "weight is -1.0 for detector 2"),
        ({"efficiency": [95] * 5}, "not a percentage"),
        ({"stokes": [0, 1, 2, 5, 0]}, "stokes is 5 for detector 3"),
        ({"stokes": [0, 1, 2]}, r"stokes .* \(5,\)"),
        ({"azimuth_range": [100, 140]}, "rising pair of radians"),
    ],
)
def test_a_bad_layout_is_refused_on_opening(path, datasets, cause):
    change(path, **datasets)
    with pytest.raises(InputError, match=cause):
        PointingFile(path)


@pytest.mark.parametrize(
    ("name", "value"),
    [("boresight", np.nan), ("boresight", 0), ("plate", np.nan), ("time", np.nan)],
)
def test_bad_samples_matter_only_where_they_are_used(path, name, value):
    whole = observation()
    values = getattr(whole, name)
    values[[0, 120, 200]] = value
    change(path, **{name: values})
    with pytest.raises(InputError, match=f"{name} is .* at sample 200"):
        PointingFile(path).block(0)
    whole.flags[:, 200] = True
    write_pointing(path, [whole])
    observed = Timestream(PointingFile(path), 2).observe(
        MapSkies(np.eye(3, 48)[None]), all_pixels(2)
    )
    assert np.isfinite(observed).all() and observed.any()


def test_other_files_are_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 5
    with pytest.raises(InputError, match="version is 5"):
        PointingFile(path)
    other = path.with_name("other.h5")
    with pytest.raises(InputError, match="no file"):
        PointingFile(other)
    other.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="cannot be read as HDF5"):
        PointingFile(other)
    h5py.File(other, "w").close()
    with pytest.raises(InputError, match="import-toast"):
        PointingFile(other)


def test_a_file_has_the_lowest_version_that_holds_it(path):
    block = observation()
    demodulated = replace(block, detectors=replace(block.detectors, stokes=np.arange(5)))
    both = replace(demodulated, filter_flags=block.flags)
    for version, one in enumerate([block, replace(block, splits=1), demodulated, both], 1):
        write_pointing(path, [one])
        with h5py.File(path) as file:
            assert file.attrs["version"] == version
    assert PointingFile(path).sweep(1, np.array([1, 4])).detectors.stokes.tolist() == [1, 4]
    write_pointing(path, [block, demodulated])
    with pytest.raises(InputError, match="only some observations are demodulated"):
        PointingFile(path)


def test_a_failed_write_leaves_the_old_file(path):
    before = path.read_bytes()
    with pytest.raises(InputError, match="observation 1: boresight"):
        write_pointing(path, [observation(), replace(observation(), boresight=np.ones((400, 4)))])
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before


@pytest.mark.parametrize("name", ["azimuth", "plate"])
def test_angles_in_degrees_are_refused(path, name):
    sweep = 0.5 * np.sin(np.arange(400) / 20)
    sight = Rotation.from_euler("ZY", np.c_[1 + sweep, np.linspace(1.8, 2.4, 400)])
    angles = {"azimuth": 2 + sweep, "plate": 0.4 * np.arange(400) % (2 * np.pi)}
    plane = Rotation.from_euler("Z", np.arange(5)[:, None] * 0.6)
    change(path, boresight=sight.as_quat(), quats=plane.as_quat(), **angles)
    observer = {
        "pointing": str(path.rename(path := path.with_name("p.h5"))),
        "filters": [{"kind": "ground", "bin_width": 10}],
    }
    config = SMALL | {"observer": observer, "results": str(path.parent), "estimator": "anafast"}
    config |= {
        "nside": 4,
        "bins": [2, 10],
        "buffer": 2,
        "mask": {"ra": [40, 75], "dec": [-40, -20]},
    }
    other = Path(shutil.copy(path, path.with_name("degrees.h5")))
    change(other, **{name: np.degrees(angles[name])})
    checked_run(parse_config(config))
    observer["pointing"] = str(other)
    with pytest.raises(InputError, match=f"{name}.*in degrees. Write it in radians"):
        checked_run(parse_config(config))
