"""One map in any layout and header reads back equal in every role, or is refused."""

import shutil
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pixell import enmap

import modemix
from modemix import InputError
from modemix.cli import main
from modemix.config import parse_config
from modemix.experiment.data import DataMaps
from modemix.experiment.experiment import Experiment
from modemix.files.maps.reading import MapReading
from modemix.files.maps.weights import in_one_unit, read_weight_map
from modemix.files.tables.beams import read_beam
from modemix.observe.returned import read_observed

SHAPE, WCS = enmap.fullsky_geometry(res=np.radians(15))
ELEMENTS = ["II", "IQ", "IU", "QQ", "QU", "UU"]
SCALES = {"uK": 1, "uK_CMB": 1, "mK": 1e-3, "mK, thermodynamic": 1e-3, "K": 1e-6, "Kcmb": 1e-6}
NAMES = [
    ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"],
    ["I_STOKES", "Q_STOKES", "U_STOKES"],
    ["t", "q", "u"],
]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    enmap.write_map("geometry.fits", enmap.zeros(SHAPE, WCS))


def truth(on_car):
    """T, Q and U, and the six weights. T is positive, so that it can serve as a mask."""
    shape, rng = SHAPE if on_car else (192,), np.random.default_rng(0)
    sky = rng.normal(size=(3, *shape))
    sky[0] = 1 + np.abs(sky[0])
    weights = np.multiply.outer([4, 0.3, -0.5, 2, 0.4, 3], rng.uniform(1, 2, shape))
    return sky, weights


def save(path, maps, names, unit, form):
    """As another program would, in one of its layouts."""
    layout, cards = form["layout"], dict(form["cards"])
    order = [*range(len(maps))]
    order = order[::-1] if form["reversed"] and layout in ("table", "tables", "images") else order
    if layout in ("cube", "images"):
        maps = enmap.enmap(maps, WCS)[..., :: form["flip"], :: -1 if form["reversed"] else 1]
        header = maps.wcs.to_header()
        header.update(cards | {"BUNIT": unit})
        if layout == "cube":
            return fits.PrimaryHDU(np.array(maps), header).writeto(path, overwrite=True)
        parts = [fits.ImageHDU(np.array(maps[at]), header, names[at]) for at in order]
        return fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(path, overwrite=True)
    is_nested = form["flip"] < 0
    maps = hp.reorder(maps, r2n=True) if is_nested else maps
    cards |= {"NSIDE": 4, "ORDERING": "NESTED" if is_nested else "ring", "PIXTYPE": "HEALPIX"}
    if layout == "hdf5":
        with h5py.File(path, "w") as file:
            file.create_dataset("map", data=maps).attrs.update(cards | {"UNITS": unit})
        return None
    columns = [fits.Column(names[at], "D", unit, array=maps[at]) for at in order]
    groups = [columns] if layout == "table" else [[one] for one in columns]
    parts = [fits.BinTableHDU.from_columns(one, fits.Header(cards.items())) for one in groups]
    return fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(path, overwrite=True)


def experiment(on_car, **changes):
    grid = {"geometry": "geometry.fits"} if on_car else {"nside": 4}
    plain = {"bins": [2, 8], "mask": "full_sky", "observer": "identity", "estimator": "anafast"}
    return Experiment(parse_config(grid | plain | {"receivers": [{"name": "a"}]} | changes), Path())


def four_of(path):
    return {"150": [shutil.copy(path, f"copy{index}") for index in range(4)]}


def in_each_role(on_car, sky, weights, column=1):
    """What each role makes of two files. A refusal is None."""
    plain = experiment(on_car)
    grid, pixels, one = plain.config.grid, plain.pixels, {"path": sky, "column": column}
    data = {"splits": four_of(sky), "template": {"map": sky}}

    def weight_matrices():
        found = read_weight_map(weights, grid, pixels, quantity="invcov", in_frame="C")
        return in_one_unit([(weights, found), (weights, found._replace(unit="uK"))])[0]

    roles = {
        "split": lambda: DataMaps(experiment(on_car, data=data)).splits("150")[0],
        "template": lambda: DataMaps(experiment(on_car, data=data))._template[0],
        "returned": lambda: read_observed(Path(sky), grid, pixels, reading=MapReading()),
        "mask": lambda: experiment(on_car, mask=one).weights,
        "hits": lambda: experiment(on_car, mask={"hits": one}).weights,
        "weights": weight_matrices,
    }
    found = {}
    for name, read in roles.items():
        try:
            found[name] = read()
        except InputError:
            found[name] = None
    return found


FORMS = st.fixed_dictionaries(
    {
        "layout": st.sampled_from(["table", "tables", "hdf5", "cube", "images"]),
        "reversed": st.booleans(),
        "flip": st.sampled_from([1, -1]),
        "names": st.sampled_from(NAMES),
        "unit": st.sampled_from(list(SCALES)),
        "cards": st.tuples(
            st.tuples(st.sampled_from(["POLCCONV", "POLCONV"]), st.sampled_from(["IAU", "cosmo"])),
            st.tuples(
                st.sampled_from(["COORDSYS", "SKYCOORD", "COORDREF"]),
                st.sampled_from(["C", "Equatorial", "ICRS"]),
            ),
        ),
    }
)
PLAIN = {"reversed": False, "flip": 1, "cards": [("POLCCONV", "COSMO")]}


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(FORMS)
def test_a_map_in_any_layout_reads_the_same_in_every_role(form):
    on_car = form["layout"] in ("cube", "images")
    (sky, weights), scale = truth(on_car), SCALES[form["unit"]]
    plain = PLAIN | {"layout": "cube" if on_car else "table"}
    save("plain.fits", sky, NAMES[0], "uK", plain)
    save("plain_w.fits", weights, ELEMENTS, "uK^-2", plain)
    expected = in_each_role(on_car, "plain.fits", "plain_w.fits")
    np.testing.assert_allclose(modemix.read_map("plain.fits"), sky, rtol=1e-6)

    u = -1 if form["cards"][0][1] == "IAU" else 1
    save("sky", scale * (sky.T * [1, 1, u]).T, form["names"], form["unit"], form)
    signed = (weights.T * [1, 1, u, 1, u, 1]).T / scale**2
    save("weights", signed, ELEMENTS, f"{form['unit'].split(',')[0]}^-2", form)
    column = 1 if form["layout"] in ("cube", "hdf5") else form["names"][0]
    # A returned map is in the units of its input, and masks have none.
    scales = {"returned": scale, "mask": scale}
    for role, found in in_each_role(on_car, "sky", "weights", column).items():
        assert found is not None, f"as {role}, though nothing in it is ambiguous"
        np.testing.assert_allclose(found / scales.get(role, 1), expected[role], 1e-6, err_msg=role)


@pytest.mark.parametrize("keyword", ["COORDSYS", "SKYCOORD", "COORDREF"])
def test_another_frame_is_rotated_or_refused_in_every_role(keyword):
    sky, weights = truth(False)
    found = {}
    for frame in ("C", "Galactic"):
        form = PLAIN | {"layout": "table", "cards": [(keyword, frame)]}
        save("sky.fits", sky, NAMES[0], "uK", form)
        save("weights.fits", weights, ELEMENTS, "uK^-2", form)
        found[frame] = in_each_role(False, "sky.fits", "weights.fits")
    refused = {role for role, one in found["Galactic"].items() if one is None}
    assert refused == {"split", "returned", "weights"}
    assert not np.allclose(found["Galactic"]["mask"], found["C"]["mask"], rtol=0.1)
    assert not np.allclose(found["Galactic"]["hits"], found["C"]["hits"], rtol=0.1)


@pytest.mark.parametrize("axes", [("STOKES", "FREQ"), ("FREQ", "STOKES")])
def test_a_stokes_axis_means_iau_wherever_it_is(axes):
    sky = enmap.enmap(truth(True)[0], WCS)
    cube = sky[None] if axes[0] == "STOKES" else sky[:, None]
    enmap.write_map("cube.fits", cube, extra=dict(zip(("CTYPE3", "CTYPE4"), axes, strict=True)))
    pixells = np.reshape(enmap.read_map("cube.fits"), sky.shape)
    np.testing.assert_array_equal(pixells[2], -sky[2])
    np.testing.assert_allclose(modemix.read_map("cube.fits"), pixells, rtol=1e-6)


def test_two_planes_are_q_and_u_and_unnamed_extensions_are_refused():
    sky = truth(True)[0]
    enmap.write_map("two.fits", enmap.enmap(sky[1:], WCS))
    np.testing.assert_allclose(modemix.read_map("two.fits"), [0 * sky[0], *sky[1:]], rtol=1e-6)
    save("parts.fits", sky, "ABC", "uK", PLAIN | {"layout": "images"})
    with pytest.raises(InputError, match="names do not show which are T, Q and U"):
        modemix.read_map("parts.fits")
    np.testing.assert_allclose(modemix.read_map("parts.fits", column=[1, 2, 3]), sky, rtol=1e-6)


def test_a_map_that_is_multiplied_by_its_weights_is_no_sky():
    save("m.fits", truth(False)[0], NAMES[0], "uK", PLAIN | {"layout": "table"})
    fits.setval("m.fits", "WEIGHTED", value=True, ext=1)
    with pytest.raises(InputError, match="WEIGHTED"):
        modemix.read_map("m.fits")


def test_toasts_own_hdf5_map():
    pixels = pytest.importorskip("toast.pixels")
    sky = truth(False)[0]
    layout = pixels.PixelDistribution(n_pix=192, n_submap=1, local_submaps=[0])
    layout.nest = True
    maps = pixels.PixelData(layout, np.float64, n_value=3, units=units.mK)
    maps.data[0] = 1e-3 * hp.reorder(sky, r2n=True).T
    maps.write("toast.h5")
    found = DataMaps(experiment(False, data={"splits": four_of("toast.h5")})).splits("150")
    np.testing.assert_allclose(found[0].T, sky, rtol=1e-6)
    weights = pixels.PixelData(layout, np.float64, n_value=6, units=1 / units.K**2)
    weights.data[0] = truth(False)[1].T
    weights.write("mapmaker.h5")
    assert read_weight_map("mapmaker.h5", 4, np.arange(192)).unit == "K"


def weights_of(path, **keys):
    return read_weight_map(path, 4, np.arange(192), **keys).matrices


def test_weights_beside_a_sky_are_found_by_name_and_those_of_i_may_be_missing():
    sky, weights = truth(False)
    names = [*NAMES[1], "HITS", *(f"{one}_COV" for one in ELEMENTS)]
    hp.write_map("planck.fits", [*sky, sky[0], *weights], column_names=names)
    matrices = weights[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]].transpose(2, 0, 1)
    found = weights_of("planck.fits", quantity="cov")
    np.testing.assert_allclose(found, np.linalg.inv(matrices), rtol=1e-6)
    np.testing.assert_allclose(weights_of("planck.fits", quantity="hits")[:, 1, 1], sky[0], 1e-6)
    hp.write_map("qu_weights.fits", [0 * sky[0], sky[0], sky[0]], column_names=list("ABC"))
    np.testing.assert_allclose(weights_of("qu_weights.fits"), sky[0, :, None, None] * np.eye(3))


@pytest.mark.parametrize("name", ["cov_inv", "inv_noise_var", "inverse_weights", "iweights"])
def test_a_name_that_could_mean_a_weight_or_its_inverse_is_asked_about(name):
    hp.write_map(f"a_{name}.fits", truth(False)[1], column_names=list("ABCDEF"))
    with pytest.raises(InputError, match="weights or their inverse"):
        weights_of(f"a_{name}.fits")


def test_a_beam_in_steradians_is_refused_until_it_is_normalized():
    beam = hp.gauss_beam(0.01, 99)
    np.savetxt("beam.txt", np.c_[np.arange(100), 2e-7 * beam])
    with pytest.raises(InputError, match="normalize: true"):
        read_beam("beam.txt", 99)
    np.testing.assert_allclose(read_beam("beam.txt", 99, normalize=True)[0], beam)


def test_a_file_of_bins_is_cut_where_the_spectra_end():
    np.savez("binning.npz", bin_low=[2, 5, 8], bin_high=[4, 7, 11])
    cut = experiment(False, bins="binning.npz", estimator={"kind": "master", "nlmax": 9})
    assert cut.config.binning.edges == (2, 5, 8, 10)


def test_inspect_says_what_is_taken_assumed_and_left(capsys):
    def inspect(*arguments, status=0):
        assert main(["inspect", *arguments]) == status
        printed = capsys.readouterr()
        return printed.out + printed.err

    sky, weights = truth(False)
    hp.write_map("sky.fits", [*sky, sky[0]], column_names=[*NAMES[1], "HITS"])
    lines = [line.split(None, 1) for line in inspect("sky.fits").splitlines()]
    under = {kind: " ".join(text for own, text in lines if own == kind) for kind, _ in lines}
    assert "Q_STOKES" in under["Taken"]
    assert "μK is assumed" in under["Assumed"]
    assert "Set convention" in under["Assumed"]
    assert "HITS" in under["Left"]
    assert "μK is assumed" not in inspect("sky.fits", "--units", "mK")
    assert "as hits" in inspect("sky.fits", "--as", "weights")
    hp.write_map("a_cov_inv.fits", weights, column_names=ELEMENTS)
    assert "weights or their inverse" in inspect("a_cov_inv.fits", status=1)
    np.savetxt("beam.txt", np.c_[np.arange(100), hp.gauss_beam(0.01, 99)])
    assert "read as a beam" in inspect("beam.txt")
    modemix.write_spectra("cl.txt", np.arange(100), modemix.lcdm()[:, :100])
    assert "read as spectra" in inspect("cl.txt")
    Path("rimo_cl.txt").write_bytes(Path("cl.txt").read_bytes())
    assert "read as spectra" in inspect("rimo_cl.txt"), "a hint in the name ends no search"
    Path("config.yaml").write_text("{nside: 4, bins: [2, 8], observer: identity, fiducial: cl.txt}")
    assert "cl.txt" in inspect("config.yaml")
    assert "no such file" in inspect("gone.fits", status=1)
    np.savetxt("bandpass.txt", np.c_[np.arange(130, 171), np.ones(41)])
    assert "from 130 to 170 GHz, centred on 150" in inspect("bandpass.txt", "--frequency", "150")
    Path("schedule.txt").write_text(
        "site telescope -23 -68 5200\n"
        "2027-01-01 00:00:00 2027-01-01 01:30:00 0 field 100 140 50 0 0\n"
    )
    assert "1 scans of 1.5 hours in all, from latitude -23.00" in inspect("schedule.txt")
    Path("plane.csv").write_text("xi,eta,gamma\n0,0,0\n0,0,90\n2,0,45\n")
    assert "--as with one of bandpass" in inspect("plane.csv", status=1)
    assert "3 detectors on 2 lines of sight, up to 2°" in inspect(
        "plane.csv", "--as", "focal_plane"
    )
