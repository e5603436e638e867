"""TOAST's own pipeline, its observation matrix and its imported pointing give the same maps."""

import importlib
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import plain
import pytest
from running import PROGRAMS

from modemix import InputError
from modemix.observe.check import check_observer
from modemix.observe.function import FunctionObserver
from modemix.observe.interface import MapSkies, all_pixels
from modemix.observe.matrix import MatrixObserver
from modemix.observe.timestream.importers.toast import import_toast, import_toast_files
from modemix.observe.timestream.observer import Timestream
from modemix.observe.timestream.pointing_file import PointingFile

toast = pytest.importorskip("toast")

EXAMPLE = Path(__file__).parents[2] / "examples" / "observers" / "toast"
NSIDE = 16
PIXELS = all_pixels(NSIDE)
SKIES = MapSkies(np.random.default_rng(0).normal(size=(3, 3, len(PIXELS))).astype(np.float32))


@pytest.fixture(scope="module")
def example():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(EXAMPLE)
        yield importlib.import_module("prepare")
        del sys.modules["prepare"], sys.modules["pipeline"]


@pytest.fixture(scope="module")
def data(example):
    return example.simulate()


def through_our_kernel(path):
    return Timestream(PointingFile(path), NSIDE, order=3, abscissa="time", rcond=1e-3)


@pytest.mark.parametrize("hwp_rpm", [7.3, None], ids=["spinning plate", "no plate"])
@pytest.mark.thorough
def test_three_routes_give_the_same_maps(example, tmp_path, monkeypatch, hwp_rpm):
    example.prepare(example.simulate(hwp_rpm), tmp_path)
    fresh = example.simulate(hwp_rpm)
    monkeypatch.setattr(sys.modules["pipeline"], "simulated", lambda: fresh)
    pipeline = FunctionObserver(f"{EXAMPLE / 'pipeline.py'}:reobserve", "telescope")
    matrix = MatrixObserver(tmp_path / "toast_obs_matrix.npz", NSIDE)
    kernel = through_our_kernel(tmp_path / "pointing-telescope.h5")

    expected = pipeline.observe(SKIES, PIXELS)
    seen = np.flatnonzero(expected.any(axis=(1, 2)))
    assert len(seen) > 100
    assert (expected - SKIES.maps.T)[seen, 0].std() > 0.3, "the filter must matter"
    np.testing.assert_array_equal(matrix.covered(), seen)
    np.testing.assert_allclose(matrix.observe(SKIES, PIXELS), expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(kernel.observe(SKIES, PIXELS), expected, rtol=1e-4, atol=1e-4)
    for observer in (pipeline, matrix, kernel):
        checkup = check_observer(observer, NSIDE, seen)
        assert all(finding.ok for finding in checkup.findings), checkup.describe()
    assert not check_observer(MatrixObserver(matrix.path, NSIDE, "ring"), NSIDE, seen).passed


def test_each_sample_has_toasts_pixel_and_stokes_weights(example, tmp_path):
    data = example.simulate()
    binning, observation = example.filter_and_bin(data).binning, data.obs[0]
    import_toast(observation, tmp_path / "pointing.h5", view=None)
    binning.pixel_pointing.nest = False
    binning.pixel_pointing.apply(data)
    binning.stokes_weights.apply(data)
    block = PointingFile(tmp_path / "pointing.h5").block(0)
    names = observation.select_local_detectors(flagmask=1)
    assert len(names) == len(block.flags) == 37
    for row, name in enumerate(names):
        good = ~block.flags[row]
        assert 0.5 < good.mean() < 0.95
        pixels, weights = plain.pointing(block, row, NSIDE)
        np.testing.assert_array_equal(pixels[good], observation.detdata["pixels"][name][good])
        expected = observation.detdata["weights"][name][good]
        np.testing.assert_allclose(weights.T[good], expected, atol=1e-10)


def test_saved_files_import_like_data_in_memory(data, tmp_path):
    toast.ops.SaveHDF5(volume=str(tmp_path / "volume")).apply(data)
    import_toast(data, tmp_path / "memory.h5")
    import_toast_files(sorted((tmp_path / "volume").rglob("*.h5")), tmp_path / "disk.h5")
    memory, disk = (
        through_our_kernel(tmp_path / name).observe(SKIES, PIXELS)
        for name in ("memory.h5", "disk.h5")
    )
    assert memory.any()
    np.testing.assert_allclose(disk, memory, atol=1e-5)


def test_what_cannot_be_imported_names_its_cause(data, tmp_path):
    out, other = tmp_path / "out.h5", tmp_path / "other.h5"
    with pytest.raises(InputError, match=r"no 'sweep', only .*throw.* option view"):
        import_toast(data, out, view="sweep")
    with pytest.raises(InputError, match=r"no 'plate', only .*hwp_angle"):
        import_toast(data, out, hwp_angle="plate")
    with pytest.raises(InputError, match="horizon"):
        import_toast(data, out, boresight="boresight_azel")
    with pytest.raises(InputError, match=r"demodulation_frame.*sky or focal_plane"):
        import_toast(data, out, demodulation_frame="azel")
    with pytest.raises(InputError, match="not a file"):
        import_toast_files([other], out)
    import_toast(data, other)
    with pytest.raises(InputError, match="TOAST cannot load it"):
        import_toast_files([other], out)
    with pytest.raises(InputError, match="one of the TOAST files"):
        import_toast_files([other], other)
    assert list(tmp_path.iterdir()) == [other]


def two_bands(name="both"):
    """6 detectors at 90 GHz and 8 at 150 GHz, with no noise model."""
    plane = toast.instrument_sim.fake_hexagon_focalplane(7, 5 * u.deg, sample_rate=1 * u.Hz)
    plane.detector_data["bandcenter"] = np.repeat([90.0, 150.0], [6, 8]) * u.GHz
    telescope = toast.Telescope("t", focalplane=plane, site=toast.SpaceSite("s"))
    observation = toast.Observation(toast.Comm(), telescope, n_samples=20, name=name)
    still = np.tile([0.0, 0, 0, 1], (20, 1))
    for key, values in {"times": np.arange(20.0), "boresight_radec": still}.items():
        observation.shared.create_column(key, values.shape)
        observation.shared[key].set(values, fromrank=0)
    return observation, plane.detector_data


def test_two_bands_are_refused_until_detectors_are_chosen(tmp_path, caplog):
    (observation, table), out = two_bands(), tmp_path / "out.h5"
    with pytest.raises(InputError, match="band: 90 or 150"):
        import_toast(observation, out, view=None, azimuth=None)
    for keys, rows in (
        ({"band": 90}, np.s_[:6]),
        ({"band": 150}, np.s_[6:]),
        ({"detectors": list(table["name"][2:4])}, np.s_[2:4]),
        ({"detectors": table["name"][7][:-1] + "?"}, np.s_[7:8]),
    ):
        import_toast(observation, out, view=None, azimuth=None, **keys)
        np.testing.assert_allclose(PointingFile(out).block(0).detectors.quats, table["quat"][rows])
    assert "all detectors get the same weight" in caplog.text
    caplog.clear()
    import_toast(observation, out, view=None, azimuth=None, band=90, noise_model=None)
    assert not caplog.text
    with pytest.raises(InputError, match="band"):
        import_toast(observation, out, view=None, azimuth=None, band=220)


UNDER_MPI = """
import astropy.units as u, modemix, toast
from toast.instrument_sim import fake_hexagon_focalplane

plane = fake_hexagon_focalplane(7, 5 * u.deg, sample_rate=1 * u.Hz)
telescope = toast.Telescope("t", focalplane=plane, site=toast.SpaceSite("s"))
comm = toast.Comm(world=toast.mpi.MPI.COMM_WORLD)
observation = toast.Observation(comm, telescope, n_samples=20, name="spread")
try:
    modemix.import_toast([observation], "out.h5")
except modemix.InputError as error:
    print(error)
observation.clear()
"""


@pytest.mark.thorough
def test_a_list_of_observations_under_mpi_is_refused(tmp_path):
    command = [PROGRAMS / "mpiexec", "-n", "2", sys.executable, "-c", UNDER_MPI]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.stdout.count("spread over MPI ranks") == 2, done.stdout + done.stderr
    assert not list(tmp_path.iterdir())
