"""The config can say how each of its files is read, and what its messages advise works."""

import re
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from running import SMALL, assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError
from modemix.config import load_config, parse_config
from modemix.config.load import overlay
from modemix.experiment.data import DataMaps
from modemix.files.maps.masks import box_mask
from modemix.sky.theory import lcdm
from modemix.stages.export import export
from modemix.stages.prepare import checked_run

BASE = SMALL | {"observer": "identity", "results": "results"}
MASK = box_mask(16, (18, 80), (-55, -15))
SKY = np.random.default_rng(0).normal(size=(3, 3072))
SPLITS = [f"s{index}.fits" for index in range(4)]
ELL = np.arange(48)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, maps, drop=None, header=(), **options):
    options = {"column_units": "uK", "dtype": np.float64, "extra_header": header} | options
    hp.write_map(name, maps, overwrite=True, **options)
    if drop:
        fits.delval(name, drop, ext=1)


def checked(**change):
    return checked_run(parse_config(overlay(BASE, change)))


def with_splits(maps, **options):
    for name in SPLITS:
        save(name, maps, **options)
    return {"splits": {150: "s?.fits"}}


#: How a file of `SKY` is spoiled, the key that the refusal must advise, and that key's value.
SPOILED = {
    "ordering": ({"maps": hp.reorder(SKY, r2n=True), "drop": "ORDERING"}, "nested"),
    "convention": ({"maps": SKY * [[1], [1], [-1]], "header": [("POLCCONV", "MINE")]}, "iau"),
    "units": ({"maps": SKY / 1e3, "column_units": "counts"}, "mK"),
    "column": ({"maps": [SKY[0] * 2, *SKY], "column_names": list("ABCD")}, ["B", "C", "D"]),
}


@pytest.mark.parametrize("key", SPOILED)
@pytest.mark.parametrize("place", ["data", "band", "split"])
def test_the_advice_on_a_split_works_wherever_it_is_written(key, place):
    data, setting = with_splits(**SPOILED[key][0]), {key: SPOILED[key][1]}
    with pytest.raises(InputError, match=rf"(?i)set {key} to"):
        checked(data=data)
    mended = {
        "data": data | setting,
        "band": {"splits": {150: {"path": "s?.fits"} | setting}},
        "split": {"splits": {150: [{"path": name} | setting for name in SPLITS]}},
    }
    run = checked(data=mended[place])
    np.testing.assert_allclose(DataMaps(run.experiment).splits("150")[3].T, SKY[:, MASK > 0])
    assert parse_config(run.config.model_dump(mode="json")) == run.config, "as a job reads it"


@pytest.mark.parametrize("key", SPOILED)
@pytest.mark.parametrize("name", ["map", "path"])
def test_the_advice_on_a_template_works(key, name):
    save("t.fits", **SPOILED[key][0])
    data = with_splits(SKY)
    with pytest.raises(InputError, match=rf"(?i)set {key} to"):
        checked(data=data | {"template": "t.fits"})
    run = checked(data=data | {"template": {name: "t.fits", "fwhm": 60, key: SPOILED[key][1]}})
    found = DataMaps(run.experiment).template(run.config.receivers[0]).maps[0]
    np.testing.assert_allclose(found, SKY * [[1], [0], [0]])


@pytest.mark.parametrize("key", ["ordering", "convention", "column"])
def test_the_advice_on_a_returned_map_works(key):
    settings = {
        "realizations": 1,
        "bins": [2, 48],
        "observer": {"kind": "maps", "template": "{sky}.fits"},
    }
    export(checked_run(parse_config(BASE | settings), returned_maps=False).plan)
    for path in Path("results/export/a").iterdir():
        sky = modemix.read_map(path)
        maps = {"ordering": hp.reorder(sky, r2n=True), "convention": sky * [[1], [1], [-1]]}
        save(path.name, **SPOILED[key][0] | {"maps": maps.get(key, [SKY[0], *sky])})
    with pytest.raises(InputError, match=rf"(?i)set {key} to"):
        checked(**settings)
    mended = overlay(BASE | settings, {"observer": {key: SPOILED[key][1]}})
    expected = modemix.measure(BASE | settings | {"observer": "identity"})["150x150"]["binned"]
    assert_same_matrix(matrix_of(build(Path(), mended)), expected)


def test_the_advice_on_a_mask_works():
    save(
        "w.fits",
        hp.reorder([1 - MASK, MASK], r2n=True),
        "ORDERING",
        column_names=["GAL020", "GAL080"],
    )
    with pytest.raises(InputError, match="set ordering to"):
        checked(mask="w.fits")
    with pytest.raises(InputError, match=r"Set column to .*GAL080"):
        checked(mask={"path": "w.fits", "column": "GAL090"})
    mask = {"path": "w.fits", "ordering": "nested", "column": "gal080"}
    run = checked(mask={"temperature": mask, "polarization": mask | {"column": 2}})
    np.testing.assert_array_equal(run.experiment.weights, [MASK, MASK])


def test_the_advice_on_a_beam_and_a_theory_works():
    beams = [hp.gauss_beam(width, 47) for width in (0.02, 0.03)]
    np.savetxt(
        "b.txt", np.c_[ELL, np.transpose(beams) ** 2], header="window function\nell 90GHz 150GHz"
    )
    beam = {"path": "b.txt"}
    for key, value in ("column", "150GHz"), ("quantity", "bl2"):
        with pytest.raises(InputError, match=f"Set {key} to"):
            checked(receivers=[{"name": "a", "beam": beam}])
        beam[key] = value
    run = checked(receivers=[{"name": "a", "beam": beam}])
    np.testing.assert_allclose(run.experiment.beam(run.config.receivers[0], 47), [beams[1]] * 2)

    np.savetxt("t.txt", np.ones((48, 4)))
    theory = {"path": "t.txt"}
    for key, value in ("columns", "TT,EE,BB,TE"), ("quantity", "cl"):
        with pytest.raises(InputError, match=f"Set {key} to"):
            checked(fiducial=theory)
        theory[key] = value
    assert (checked(fiducial=theory).experiment.fiducial[:4, 2:] == 1).all()


def test_a_beam_that_ends_at_lmax_is_continued_for_test_skies():
    true = hp.gauss_beam(0.05, 47)
    np.savetxt("b.txt", np.c_[ELL, true][:36])
    settings = {"receivers": [{"name": "a", "beam": "b.txt"}], "validation": {"lcdm": 2}}
    with pytest.raises(InputError, match="Give B_ℓ up to 47, or lower lmax"):
        checked(**settings)
    run = checked(lmax=35, **settings)
    np.testing.assert_allclose(run.experiment.beam(run.config.receivers[0], 47)[0], true)
    assert any("continued as a Gaussian" in text for text in run.snapshot.warnings)


@pytest.mark.parametrize(
    "bins", ["edges.txt", {"path": "act.txt"}, [[8, 15], [16, 23]], [[8, 16], [16, 24]]]
)
def test_bins_come_from_a_file_or_as_pairs(bins):
    np.savetxt("edges.txt", [8, 16, 24], fmt="%d")
    np.savetxt("act.txt", [[8, 15, 11.5], [16, 23, 19.5]])
    assert parse_config(BASE | {"bins": bins}).binning.edges == (8, 16, 24)


def test_files_are_found_beside_the_config():
    Path("there").mkdir()
    for name in ("mask.fits", *SPLITS):
        save(f"there/{name}", MASK if name == "mask.fits" else SKY)
    Path("there/mine.py").write_text("def run(maps, receiver): return maps")
    Path("there/c.yaml").write_text(
        "{nside: 16, bins: [8, 20], mask: mask.fits, receivers: [{name: a}], data: {splits: "
        "{150: 's?.fits'}}, observer: {kind: python, function: 'mine.py:run'}}"
    )
    assert len(checked_run(load_config("there/c.yaml")).snapshot.files) == 6
    Path("there/c.yaml").write_text(
        "{observer: {kind: command, command: '{python} mine.py {input} {output} mask'}, "
        "estimator: {kind: spice, path: ./mine.py}}"
    )
    config = load_config("there/c.yaml")
    assert config.observer.command == ["{python}", "there/mine.py", "{input}", "{output}", "mask"]
    assert config.estimator.path == "there/mine.py"


@pytest.mark.parametrize(("frame", "letter"), [("galactic", "G"), ("ecliptic", "E")])
def test_a_box_is_in_ra_and_dec_and_written_maps_state_their_frame(frame, letter):
    settings = {
        "frame": frame,
        "realizations": 1,
        "observer": {"kind": "maps", "template": "{sky}"},
    }
    run = checked_run(parse_config(BASE | settings), returned_maps=False)
    ra, dec = hp.Rotator(coord=[letter, "C"])(
        *hp.pix2ang(16, np.arange(3072), lonlat=True), lonlat=True
    )
    inside = (ra > 18) & (ra < 80) & (dec > -55) & (dec < -15)
    np.testing.assert_array_equal(run.experiment.weights[0], inside)
    export(run.plan)
    assert {fits.getval(path, "COORDSYS", 1) for path in Path("results").rglob("*.fits")} == {
        letter
    }

    Path("p.py").write_text(
        "import shutil, sys\nshutil.copy(*sys.argv[1:3])\n"
        "assert f\"COORDSYS= '{sys.argv[3]}\" in open(sys.argv[1], encoding='latin-1').read()"
    )
    command = {"kind": "command", "command": f"{{python}} p.py {{input}} {{output}} {letter}"}
    assert modemix.measure(BASE | settings | {"observer": command, "bins": [2, 48]})


@pytest.mark.parametrize(("nside", "frame"), [(64, "C"), (16, "G"), (32, "G"), (8, "C")])
def test_a_template_is_resampled_in_harmonic_space(nside, frame):
    np.random.seed(0)  # noqa: NPY002
    alm = hp.synalm(lcdm()[0, :48] * (min(2 * nside, 32) > ELL))
    own = hp.Rotator(coord=["C", frame]).rotate_alm(alm) if frame != "C" else alm
    save("t.fits", hp.alm2map(own, nside, fwhm=np.radians(0.5)), coord=frame)
    data = with_splits(SKY) | {"template": {"path": "t.fits", "fwhm": 30}}
    run = checked(data=data, pixel_window=False)
    found = DataMaps(run.experiment).template(run.config.receivers[0]).maps[0, 0]
    expected = hp.alm2map(alm, 16, fwhm=np.radians(1))
    # Where a map's own pixels are as coarse as its structure, its a_ℓm are only a fit.
    np.testing.assert_allclose(
        found, expected, atol=(1e-4 if nside > 16 else 1e-2) * expected.std()
    )


@pytest.mark.parametrize("hole", [hp.UNSEEN, 0, np.nan])
@pytest.mark.parametrize("rows", [slice(None), slice(1, None)], ids=["all", "polarization"])
def test_a_split_that_does_not_cover_the_mask_is_refused_by_name(hole, rows):
    data, holed, inside = with_splits(SKY), SKY.copy(), np.flatnonzero(MASK)
    holed[rows, inside[:1]] = hole
    save("s2.fits", holed)
    assert any(text.startswith("s2.fits: ") for text in checked(data=data).snapshot.warnings)
    holed[rows, inside[:10]] = hole
    save("s2.fits", holed)
    with pytest.raises(
        InputError, match=r"s2\.fits: it is unseen or zero on \d\.\d%.*Shrink the mask"
    ):
        checked(data=data)
    save("w.fits", MASK * ~np.isin(np.arange(3072), inside[:10]))
    assert not any("s2" in text for text in checked(data=data, mask="w.fits").snapshot.warnings)


def test_empty_splits_a_template_with_holes_and_mixed_splits_are_refused():
    with pytest.raises(InputError, match=r"s0\.fits: it is unseen or zero on 100"):
        checked(data=with_splits(SKY * (1 - MASK)))
    data = with_splits(SKY)
    save("t.fits", SKY[0] * (1 - MASK))
    with pytest.raises(InputError, match=r"t\.fits: it is unseen"):
        checked(data=data | {"template": "t.fits"})
    save("s1.fits", SKY[0])
    with pytest.raises(InputError, match=r"s1\.fits: it has no polarization"):
        checked(data=data)


def test_too_many_jobs_are_refused_with_sizes_that_work():
    ones = {"columns": 1, "realizations": 1, "modes": 1}
    settings = {"results": "results", "observer": "identity", "matrices": ["full"], "jobs": ones}
    with pytest.raises(
        InputError, match=r"about 7\d\d,\d+ jobs, over the limit of 100,000"
    ) as caught:
        checked_run(parse_config(settings))
    sizes = {key: int(size) for key, size in re.findall(r"(\w+): (\d+)[,}]", str(caught.value))}
    assert len(list(checked_run(parse_config(settings | {"jobs": sizes})).jobs())) < 25_000


def test_a_functions_sentinels_are_unseen_in_any_unit():
    def holes(marker):
        return lambda maps, receiver: np.where(np.arange(3072) % 97 == 0, marker, maps)

    expected, *others = (
        modemix.measure(SMALL, holes(marker)) for marker in (0, hp.UNSEEN * 1e6, 1e20)
    )
    for found in others:
        assert_same_matrix(found["150x150"]["binned"], expected["150x150"]["binned"])
