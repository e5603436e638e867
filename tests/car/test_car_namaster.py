"""MASTER on CAR against the real NaMaster, from files that pixell wrote."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from namaster_car import CASES, EDGES, GRIDS, SOURCES, inputs, outputs
from pixell import enmap

from modemix import read_spectra
from modemix.cli import main
from modemix.config import load_config
from modemix.estimate.master import MasterKind
from modemix.experiment.experiment import Experiment
from modemix.files.maps.sky import load_map
from modemix.grids import Car, as_grid
from modemix.spectra import MODE_PAIRS

#: Here a batch's single precision misses 1e-5 of EB's peak, by up to 9 times: EB is by chance far
#: below √(EE · BB), which sets its rounding. Which of them miss depends on the BLAS kernel: the
#: first does with AVX-512. `modemix estimate` never misses.
FAINT_EB = {
    ("stored", "fejer, RA rising", "plain"),
    ("stored", "fejer, RA rising", "iterated"),
    ("stored", "fejer, RA rising", "pure B, iterated"),
    ("stored", "cc, from the north to a pole", "pure B"),
    ("stored", "cc, from the north to a pole", "pure B, iterated"),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("case", CASES)
def test_bandpowers_and_windows_are_namasters(tmp_path, monkeypatch, source, grid, case):
    def assert_namasters(found, name, faint_eb=False):
        expected = outputs(source)[f"{grid}/{case}/{name}"]
        peaks, errors = (
            np.abs(one).reshape(6, -1).max(axis=1) for one in (expected, found - expected)
        )
        if faint_eb:
            peaks[4] = max(peaks[4], 0.1 * np.sqrt(peaks[1] * peaks[2]))
        assert (errors / peaks).max() < 1e-5

    monkeypatch.chdir(tmp_path)
    masks, maps = inputs(source, grid)
    for name, values in zip("tpab", [*masks, *maps], strict=True):
        enmap.write_map(f"{name}.fits", values)
    analysis = {"mask": {"temperature": "t.fits", "polarization": "p.fits"}, "bins": EDGES}
    analysis |= {"geometry": "t.fits", "estimator": {"kind": "master"} | CASES[case]}
    Path("c.yaml").write_text(json.dumps(analysis))
    for name, files in (("auto", ["a.fits"]), ("cross", ["a.fits", "b.fits"])):
        assert main(["estimate", *files, "--config", "c.yaml", "-o", "cl.txt"]) == 0
        assert_namasters(read_spectra("cl.txt")[1], name)

    config = load_config("c.yaml", changes={"estimator": {"margin": 180}})
    estimator = Experiment(config, tmp_path).estimator
    length = outputs(source)[f"{grid}/{case}/windows"].shape[3]
    weights = estimator.bandpower_weights(estimator.bins)[..., :length]
    windows = np.zeros_like(weights)
    for (output, input_), block in estimator.assumed_kernel(length - 1).blocks.items():
        windows[:, :, input_] += weights[:, :, output] @ block
    assert_namasters(windows, "windows")

    batch = np.array([load_map(f"{name}.fits").values[:, estimator.pixels] for name in "ab"])
    pseudo = estimator.pseudo_spectra(batch.T[..., None].astype(np.float32))
    found = estimator.bandpowers(pseudo, estimator.bins)[0]
    assert_namasters(found[0, 0], "auto", (source, grid, case) in FAINT_EB)
    assert_namasters(found[0, 1], "cross", (source, grid, case) in FAINT_EB)


def test_the_stored_grids_round_both_ways(tmp_path):
    """Or the test above would pass with a fixed choice of Fejér rings' weights."""
    shifts = set()
    for grid in GRIDS:
        enmap.write_map(str(tmp_path / "a.fits"), inputs("stored", grid)[0][0])
        shifts.add(load_map(tmp_path / "a.fits").grid.as_in_namaster().borrowed)
    assert shifts == {0, 1, None}


@settings(max_examples=15)
@given(
    steps=st.sampled_from([12, 25]),
    columns=st.sampled_from([21, 24, 50, 64]),
    rows=st.tuples(st.integers(0, 4), st.integers(0, 4)),
    poles=st.booleans(),
    reach=st.sampled_from([0.5, 0.9, 1]),
    iterations=st.integers(0, 4),
    pure=st.booleans(),
)
def test_a_batch_gives_what_single_maps_do(steps, columns, rows, poles, reach, iterations, pure):
    """Also where pixels are oblong, so that rings confuse many orders."""
    rng, shape = np.random.default_rng(columns), (steps + poles - sum(rows), columns * 2 // 3)
    equator = 1 + steps / 2 - rows[0] - 0.5 * (not poles)
    grid = Car(shape, (-360 / columns, 180 / steps), (3.3, equator), (10, 0))
    lmax = int(reach * steps)
    weights = as_grid(grid).in_map * rng.uniform(0.5, 1, (2, grid.count))
    kind = MasterKind(kind="master", purify_b=pure, iterations=iterations)
    estimator = kind.for_mask(weights, lmax, Path(), grid)
    skies = rng.normal(size=(2, 3, grid.count))
    expected, own = estimator.of_maps(*skies), estimator.of_maps(skies[0], None)
    # E and B are the sum and the difference of two fields, so they share their rounding.
    power = own[0].max(), own[1:3].max(), own[1:3].max()
    scale = np.sqrt([power[a] * power[b] for a, b in MODE_PAIRS])[:, None]
    batch = skies[:, :, estimator.pixels].T.astype(np.float32)
    for draws in (1, 16):  # Many maps are iterated in other ways than few.
        found = estimator.pseudo_spectra(np.stack([batch] * draws, axis=3))[-1, 0, 1]
        assert np.abs((found - expected) / scale).max() < 1e-5
