"""A reference given as files, and the weight maps of a user's receivers."""

import json
import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import slow
from running import SMALL, assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError
from modemix.config import parse_config
from modemix.files.maps.weights import read_weight_map
from modemix.stages.export import export
from modemix.stages.prepare import checked_run
from modemix.transfer.reference.difference import own_response

PAIRS = {
    "input": "in/pure{mode}_{index:04d}.fits",
    "output": "out/{receiver}/pure{mode}_{index:04d}.fits",
}
SETTINGS = SMALL | {"observer": {"kind": "python", "function": f"{slow.__file__}:stand_in"}}
SETTINGS |= {"check_observer": True, "results": "results"}
NPIX = 3072


def write(path, maps, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    hp.write_map(path, maps, dtype=np.float32, overwrite=True, **options)


@pytest.fixture
def pairs(tmp_path, monkeypatch):
    """Four draws of a power law, from index 1, through the stand-in with a gain of 0.9."""
    monkeypatch.chdir(tmp_path)
    np.random.seed(0)  # noqa: NPY002
    for index in range(1, 5):
        alm = hp.synalm((np.arange(48) + 10.0) ** -2 * (np.arange(48) > 1))
        for mode, weights in zip("TEB", np.eye(3), strict=True):
            sky = hp.alm2map(np.outer(weights, alm), 16)
            write(f"in/pure{mode}_{index:04d}.fits", sky)
            write(f"out/a/pure{mode}_{index:04d}.fits", 0.9 * slow.stand_in(sky[None], "a")[0])


def test_pairs_of_maps_give_the_correction(pairs):
    run = build(Path(), SETTINGS | {"reference": PAIRS})
    assert (run.config.reference.first, run.config.reference.realizations) == (1, 4)
    shift = run.reference.read()[0]["150x150"].correction.change.mean
    np.testing.assert_allclose(own_response(shift), 0.9**2 - 1, rtol=1e-4)


def swap(one, two):
    Path(one).rename("spare")
    Path(two).rename(one)
    Path("spare").rename(two)


E2, E3, B2 = (f"pure{name}.fits" for name in ("E_0002", "E_0003", "B_0002"))
FAULTS = {
    "missing": (lambda: Path(f"out/a/{E2}").unlink(), rf"(?s)1 of the 24 maps.*out/a/{E2}"),
    "a draw missing": (
        lambda: [p.unlink() for p in Path("in").glob("*2.fits")],
        rf"(?s)missing.*in/{E2}",
    ),
    "outputs swapped": (
        lambda: swap(f"out/a/{E2}", f"out/a/{E3}"),
        rf"out/a/{E2}: it was made from in/{E3}",
    ),
    "modes swapped": (
        lambda: [swap(f"{folder}/{E2}", f"{folder}/{B2}") for folder in ("in", "out/a")],
        rf"in/{E2}: it should be a sky of pure E, but it is mostly B",
    ),
    "folders swapped": (lambda: swap("in", "out/a"), "`input` and `output` are swapped"),
    "another size": (lambda: write(f"out/a/{E2}", np.ones((3, 768))), rf"out/a/{E2}: nside is 8"),
    "another input size": (lambda: write(f"in/{E2}", np.ones((3, 768))), rf"in/{E2}: nside is 8"),
    "another sky": (
        lambda: write(f"out/a/{E2}", np.random.default_rng(0).normal(size=(3, NPIX))),
        rf"out/a/{E2}: it was not made from in/{E2}",
    ),
    "kelvin": (
        lambda: write(f"out/a/{E2}", 1e-6 * hp.read_map(f"out/a/{E2}", None)),
        rf"out/a/{E2}: it is .*same units",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_wrong_pairs_are_refused_by_name_before_any_job(pairs, fault):
    spoil, message = FAULTS[fault]
    spoil()
    with pytest.raises(InputError, match=message):
        checked_run(parse_config(SETTINGS | {"reference": PAIRS}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reference": {}}, "give the real pipeline"),
        ({"reference": PAIRS | {"input": "in/{mode}.fits"}}, "no {index}"),
        ({"reference": PAIRS | {"input": "in/{mode}{index}{sky}.fits"}}, "{sky} is unknown"),
        ({"reference": PAIRS | {"input": "in/{mode:d}{index}.fits"}}, "cannot be filled in"),
        ({"reference": PAIRS | {"splits": 2}}, "no {split}"),
        ({"reference": PAIRS | {"observer": "identity"}}, r"reference\.input"),
        ({"reference": PAIRS, "observer": {}, "data": {"simulate": {}}}, r"data\.simulate"),
        (
            {"observer": {}, "receivers": [{"name": "a", "weight_map": "hits.fits"}]},
            "its own weights",
        ),
        (
            {"receivers": [{"name": "a", "weight_map": "hits.fits"}, {"name": "b"}]},
            "Give it to all",
        ),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        parse_config(SETTINGS | changes)


def test_a_pipeline_that_runs_elsewhere_is_given_the_draws_and_an_empty_sky(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    elsewhere = {"kind": "maps", "template": "back/{sky}.fits", "subtract_empty": True}
    settings = SETTINGS | {"reference": {"observer": elsewhere, "realizations": 3}}
    with pytest.raises(InputError, match=r"^reference\.observer\.template: 10 of 10"):
        checked_run(parse_config(settings))
    run = checked_run(parse_config(settings), returned_maps=False)
    export(run.plan, run.reference_draws)
    for entry in json.loads(Path("results/export/manifest.json").read_text())["maps"]:
        write(
            entry["output"],
            slow.affine(hp.read_map(entry["input"], None)[None].astype(float), "a")[0],
        )
    found = matrix_of(build(Path(), settings))
    called = {
        "observer": {"kind": "python", "function": f"{slow.__file__}:real"},
        "realizations": 3,
    }
    assert_same_matrix(found, matrix_of(build(Path(), settings | {"reference": called})))
    with pytest.raises(InputError, match="made from other skies"):
        checked_run(parse_config(settings | {"seed": 2}))


def normals(seed):
    root = np.random.default_rng(seed).normal(size=(NPIX, 3, 6))
    return root @ root.swapaxes(1, 2)


def triangle(matrices):
    return matrices[:, *np.triu_indices(3)].T


def test_every_form_of_weights_reads_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weights, pixels, flip = normals(0), np.arange(100, 200), np.outer([1, 1, -1], [1, 1, -1])
    write("run_invcov.fits", hp.reorder(triangle(weights), r2n=True), nest=True)
    write("RUN_COV.FITS", triangle(np.linalg.inv(weights)))
    write("iau_invcov.fits", triangle(weights * flip), extra_header=[("POLCCONV", "IAU")])
    names = ["QQ", "QU", "UU", "TT", "TQ", "TU"]
    write("named_weights.fits", np.roll(triangle(weights), 3, axis=0), column_names=names)
    for path in Path().iterdir():
        np.testing.assert_allclose(read_weight_map(path, 16, pixels)[0], weights[pixels], atol=2e-3)
    write("f090_weights.fits", np.einsum("pii->ip", weights))
    np.testing.assert_allclose(
        read_weight_map("f090_weights.fits", 16, pixels)[0], weights[pixels] * np.eye(3), rtol=1e-6
    )
    shutil.copy("run_invcov.fits", "recovered.fits")
    with pytest.raises(InputError, match=r"recovered\.fits: its name does not say"):
        read_weight_map("recovered.fits", 16, pixels)
    with pytest.raises(InputError, match="nothing shows which of its columns II, IQ"):
        read_weight_map("recovered.fits", 16, pixels, quantity="hits")
    with pytest.raises(InputError, match="nside is 16"):
        read_weight_map("run_invcov.fits", 32, pixels)


@pytest.mark.parametrize("splits", [None, ["x", "y"]])
def test_receivers_are_coadded_with_their_weight_maps(tmp_path, splits):
    gains = {"a": 1, "b": 0.3}
    weights = {
        (r, s): normals([i, j]) for i, r in enumerate(gains) for j, s in enumerate(splits or [None])
    }
    for (receiver, split), normal in weights.items():
        write(tmp_path / f"{receiver}_{split}_invcov.fits", triangle(normal))

    def coadded(maps, _, split=None):
        own = [weights[receiver, split] for receiver in gains]
        summed = sum(gain * normal for gain, normal in zip(gains.values(), own, strict=True))
        return np.einsum("pij,njp->nip", np.linalg.solve(sum(own), summed), maps)

    pattern = f"{tmp_path}/{{receiver}}_{'{split}' if splits else None}_invcov.fits"
    settings = SMALL | {"observer": {"splits": splits}, "check_observer": False}
    receivers = [{"name": name, "fwhm": 60, "weight_map": pattern} for name in gains]
    found, expected = (
        modemix.measure(own, observer, progress=False)["150x150"]["binned"]
        for own, observer in (
            (
                settings | {"receivers": receivers},
                lambda maps, receiver, *_: gains[receiver] * maps,
            ),
            (settings, coadded),
        )
    )
    assert_same_matrix(found, expected)
