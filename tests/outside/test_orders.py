"""E₁B₂ and B₁E₂ between a band whose polarization is turned and one whose is not.

A turn commutes with the mask, so all follows in closed form from the matrix with no turn.
"""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import sacc
import unlike
from running import SMALL, build

import modemix
from modemix import InputError
from modemix.products.soopercool import NINE
from modemix.transfer.asymmetric import ORDERED

pytestmark = pytest.mark.xdist_group("orders")
DATA = Path(__file__).parents[1] / "data"
SETTINGS = SMALL | {
    "mask": {"ra": [0, 200], "dec": [-70, 30], "apodize": 15},
    "bins": [8, 16, 24],
    "lmax": 30,
    "buffer": 7,
    "estimator": "master",
    "pixel_window": False,
    "matrices": ["binned", "full"],
    "sampling": "stratified",
    "realizations": 64,
    "check_observer": False,
    "observer": {"kind": "python", "function": f"{unlike.__file__}:turned"},
    "receivers": [{"name": "plain", "band": 95}, {"name": "turned", "band": 150}],
    "jobs": {"columns": 50, "receivers": "all"},
}
C, S = np.cos(unlike.TURN), np.sin(unlike.TURN)
TURN = np.array([[1, 0, 0], [0, C, -S], [0, S, C]])


def turn_of_second(names):
    """What the turn does to nine spectra."""
    place = "TEB".index
    return np.array([[(a == c) * TURN[place(b), place(d)] for c, d in names] for a, b in names])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The second band's sky has been turned once more, as by an error of its angle."""
    folder, rng = tmp_path_factory.mktemp("orders"), np.random.default_rng(0)
    np.random.seed(0)  # noqa: NPY002
    sky = hp.synfast(modemix.lcdm()[:4], 16, lmax=30, new=True)[None]
    for band, name in ((95, "plain"), (150, "turned")):
        for split in range(4):
            maps = unlike.turned(sky, name)[0] + 1e-3 * rng.normal(size=sky.shape[1:])
            hp.write_map(folder / f"{band}-{split}.fits", maps, column_units="uK")
    data = {"splits": {band: f"{folder}/{band}-?.fits" for band in (95, 150)}}
    return build(folder, SETTINGS | {"data": data})


def test_each_order_has_the_rows_of_its_own_turn(run):
    found = run.matrix.read("95x150", "full").ordered_rows()
    plain = modemix.measure(SETTINGS | {"observer": "identity", "both_orders": True})
    rows = plain["95x150"]["full"].ordered_rows()
    expected = np.einsum("oi,ibjl->objl", turn_of_second(ORDERED), rows)
    # MASTER decouples EE from BB and not EB from BE, so only what has T is a plain turn here.
    has_t = [index for index, name in enumerate(ORDERED) if "T" in name]
    assert np.abs(found - expected)[has_t].max() < 1e-5 * np.abs(expected).max()
    ee = found[:, :, ORDERED.index("EE")].sum(axis=-1)
    assert (ee[ORDERED.index("EB")] > 0.25).all()
    assert (np.abs(ee[ORDERED.index("BE")]) < 0.05).all()
    with pytest.raises(InputError, match="both_orders"):
        run.matrix.read("95x95", "full").ordered_rows()


def test_soopercools_nine_by_nine_is_the_turn_itself(run, tmp_path):
    modemix.write_soopercool(tmp_path / "tf.npz", run.matrix.read("95x150", "full"))
    found = np.load(tmp_path / "tf.npz")["full_tf"]
    assert np.abs(found - turn_of_second(NINE)[..., None]).max() < 2e-3


def test_both_orders_are_corrected_and_have_their_own_windows(run):
    found = modemix.read_bandpowers(run.bandpowers.output())
    file = sacc.Sacc.load_fits(str(run.bandpowers.output().with_name("bandpowers.sacc")))
    # One sky with next to no noise: once the turn is undone, both orders are the first band's own.
    for name, orders in {4: ("eb", "be"), 5: ("0b", "b0"), 3: ("0e", "e0")}.items():
        own = file.get_ell_cl(f"cl_{orders[0]}", "band95", "band95")[1]
        scale = np.sqrt(np.abs(found.cl[0, 1] * found.cl[0, 1 if name == 4 else 0]))
        for order in orders:
            cl = file.get_ell_cl(f"cl_{order}", "band95", "band150")[1]
            assert (np.abs(cl - own) < 0.1 * S * scale).all(), order
    # The windows of an asymmetry take in a true one whole, and none of the fiducial.
    windows = found.asymmetry.windows["95x150"]
    np.testing.assert_allclose(windows.rows[1, :, 7].sum(axis=-1), 1, atol=0.25)
    expected = np.tensordot(windows.rows[:, :, :6], found.fiducial[1], 2) - windows.offset
    assert np.abs(expected).max() < 1e-6


def test_finished_work_without_both_orders_is_kept(tmp_path):
    few = SETTINGS | {"sampling": "gaussian", "realizations": 1}
    build(tmp_path, few | {"both_orders": False})
    again = build(tmp_path, few)
    assert not again.executed
    assert any("both_orders: true" in text for text in again.snapshot.warnings)
    assert build(tmp_path, few | {"both_orders": True}).matrix.read("95x150", "full").asymmetric


def test_files_with_both_orders_open_whole():
    matrix = modemix.read_matrix(DATA / "format-7/full.fits")
    found = modemix.read_bandpowers(DATA / "format-7/bandpowers.fits")
    null, windows = found.nulls["even_odd"], found.asymmetry.windows["95x150"]
    read = {"ordered_rows": matrix.ordered_rows(), "spread": null.spread, "cl": found.cl}
    with np.load(DATA / "format-7/expected.npz") as expected:
        for name, values in (read | vars(windows) | {"expected": null.expected}).items():
            np.testing.assert_allclose(values, expected[name], rtol=1e-5, atol=1e-9)
