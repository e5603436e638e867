import json
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

from modemix import InputError
from modemix.observe.interface import MapSkies
from modemix.observe.returned import ReturnedMaps, export_skies, write_manifest

MAPS = np.random.default_rng(0).normal(size=(3, 3, 48)).astype(np.float32)
PIXELS = np.array([0, 7, 30, 47])
TEMPLATE = "back $x/{receiver}-{sky}.fits"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("back $x").mkdir()


def test_skies_go_out_by_the_manifest_and_come_back_by_the_template(tmp_path):
    receiver, skies = "it's {sky}", MapSkies(MAPS)
    write_manifest("manifest.json", export_skies(skies, receiver, Path("out"), TEMPLATE))
    entries = json.loads(Path("manifest.json").read_text())["maps"]
    assert entries[1] == {
        "sky": "sky1",
        "receiver": receiver,
        "nside": 2,
        "input": f"{tmp_path}/out/it's {{sky}}/sky1.fits",
        "output": f"{tmp_path}/back $x/it's {{sky}}-sky1.fits",
    }
    for entry in entries:
        sky = 2 * hp.read_map(entry["input"], field=None)
        sky[:, 7] = hp.UNSEEN
        hp.write_map(entry["output"], hp.reorder(sky, r2n=True), nest=True, dtype=np.float32)
    expected = 2 * MAPS[:, :, PIXELS].T * (PIXELS != 7)[:, None, None]
    np.testing.assert_array_equal(ReturnedMaps(TEMPLATE, receiver).observe(skies, PIXELS), expected)


def test_missing_maps_are_listed():
    returned = ReturnedMaps(TEMPLATE, "r1")
    Path("back $x/r1-sky1.fits").touch()
    expected = [Path("back $x/r1-sky0.fits"), Path("back $x/r1-sky2.fits")]
    assert returned.missing(["sky0", "sky1", "sky2"]) == expected
    with pytest.raises(InputError, match=r"2 of 3 maps are missing.*r1-sky0\.fits"):
        returned.observe(MapSkies(MAPS), PIXELS)


@pytest.mark.parametrize(
    ("sky", "cause"),
    [
        (np.ones((3, 192)), "nside is 4 but the config has nside: 2"),
        (np.ones(48), "no polarization"),
        (np.where(np.arange(48) == 3, np.nan, MAPS[0]), "3 values are NaN"),
        (np.where(np.arange(48) == 3, np.inf, MAPS[0]), "3 values are infinite"),
        (np.full((3, 48), hp.UNSEEN), "empty"),
    ],
)
def test_a_bad_map_names_its_cause(sky, cause):
    hp.write_map("sky0.fits", sky, dtype=np.float64)
    with pytest.raises(InputError, match=f"sky0.fits: .*{cause}"):
        ReturnedMaps("{sky}.fits", "r1").observe(MapSkies(MAPS[:1]), PIXELS)


@pytest.mark.parametrize(
    ("template", "receiver", "cause"),
    [
        ("{receiver}.fits", "r1", "has no {sky}"),
        ("{band}/{sky}.fits", "r1", "{band} is not a placeholder"),
        ("out/{receiver}/{sky}.fits", "r1", "the exported skies themselves"),
        ("{sky}.fits", "../r1", "cannot name a folder"),
    ],
)
def test_bad_settings_export_nothing(template, receiver, cause):
    with pytest.raises(InputError, match=cause):
        export_skies(MapSkies(MAPS), receiver, Path("out"), template)
    assert not Path("out").exists()
