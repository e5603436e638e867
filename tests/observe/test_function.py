import sys

import numpy as np
import pytest

from modemix import InputError
from modemix.observe import interface
from modemix.observe.function import FunctionObserver
from modemix.observe.interface import MapSkies

MAPS = np.random.default_rng(0).normal(size=(5, 3, 48)).astype(np.float32)
PIXELS = np.array([0, 7, 30, 47])


@pytest.fixture(autouse=True)
def own_imports(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)


def observe(path, text, receiver="r1"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"import numpy as np\n{text}\n")
    return FunctionObserver(f"{path}:run", receiver).observe(MapSkies(MAPS), PIXELS)


def test_the_function_gets_whole_maps_in_chunks_and_the_receiver(tmp_path, monkeypatch):
    monkeypatch.setattr(interface, "CHUNK_BYTES", 2 * 36 * 48)
    text = """
def run(maps, receiver):
    assert maps.dtype == np.float64 and len(maps) <= 2 and receiver == "it's {a} $b"
    return maps[:, :, ::-1]
"""
    observed = observe(tmp_path / "a: {b} $c" / "pipe.py", text, "it's {a} $b")
    np.testing.assert_array_equal(observed, MAPS[:, :, 47 - PIXELS].T)


def test_siblings_and_dataclasses_work_and_a_taken_name_is_left_alone(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "my_gain.py").write_text("GAIN = 2")
    text = """
import dataclasses, my_gain
@dataclasses.dataclass
class Settings:
    gain: "float" = my_gain.GAIN
def run(maps, receiver): return maps * Settings().gain
"""
    observed = observe(tmp_path / "code" / "numpy.py", text)
    np.testing.assert_array_equal(observed, 2 * MAPS[:, :, PIXELS].T)
    assert sys.modules["numpy"] is np


def test_a_module_is_found_from_the_working_folder(tmp_path):
    source = tmp_path / "my_package" / "steps.py"
    source.parent.mkdir()
    source.with_name("__init__.py").touch()
    source.write_text("def run(maps, receiver): return -maps")
    observer = FunctionObserver("my_package.steps:run", "r1")
    assert observer.files == [source]
    np.testing.assert_array_equal(observer.observe(MapSkies(MAPS), PIXELS), -MAPS[:, :, PIXELS].T)


@pytest.mark.parametrize(
    "result", ["np.where(maps > 0, maps, -1.6375e30)", "np.ma.masked_less(maps, 0)"]
)
def test_unseen_pixels_become_zero(tmp_path, result):
    observed = observe(tmp_path / "pipe.py", f"def run(maps, receiver): return {result}")
    np.testing.assert_array_equal(observed, np.maximum(MAPS, 0)[:, :, PIXELS].T)


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        ("None", "returned None"),
        ("maps[0]", r"shape \(3, 48\).*\(5, 3, 48\)"),
        ("maps * np.nan", "720 values that are NaN"),
        ("maps * 1j", "complex"),
        ("'done'", "a str"),
        ("[maps[0], maps[1, 0]]", "form no array"),
    ],
)
def test_bad_output_names_its_cause(tmp_path, result, cause):
    with pytest.raises(InputError, match=f"observer.function: .*{cause}"):
        observe(tmp_path / "pipe.py", f"def run(maps, receiver): return {result}")


@pytest.mark.parametrize(
    ("text", "cause"),
    [("run = 3", "not a function"), ("import absent_thing\nrun = 3", "absent_thing")],
)
def test_faults_that_only_an_import_shows(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        observe(tmp_path / "pipe.py", text)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        ("good.py", "names no function"),
        ("absent.py:run", "not a .py file"),
        ("absent.module:run", "no module"),
        ("good.py:walk", "has no walk"),
        ("broken.py:run", "cannot be read as Python"),
    ],
)
def test_bad_settings_are_refused_without_running_the_file(tmp_path, function, cause):
    (tmp_path / "good.py").write_text("raise SystemExit\ndef run(maps, receiver): ...")
    (tmp_path / "broken.py").write_text("def run(:")
    with pytest.raises(InputError, match=f"observer.function: .*{cause}"):
        FunctionObserver(function, "r1")
