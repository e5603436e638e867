"""MASTER against the real NaMaster, and its batches against single maps in double precision."""

import json
import logging
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from namaster_cases import CASES, EDGES, SOURCES, config, maps, outputs
from running import SMALL

from modemix import Bins, InputError, read_spectra
from modemix.cli import main
from modemix.config import parse_config
from modemix.estimate.master import MasterKind
from modemix.experiment.experiment import Experiment
from modemix.files.maps.masks import box_mask
from modemix.files.maps.writing import write_map
from modemix.spectra import MODE_PAIRS
from modemix.stages.prepare import checked_run

each_case = pytest.mark.parametrize("case", CASES)
each_source = pytest.mark.parametrize("source", SOURCES)


def estimator_of(settings, **changes):
    settings = settings | {"estimator": settings["estimator"] | changes}
    return Experiment(parse_config(settings), Path()).estimator


def assert_namasters(found, source, case, name):
    """To 1e-5 of each spectrum's peak. NaMaster's D_ℓ bins hold the mean D_ℓ."""
    expected, ranges = outputs(source)[f"{case}/{name}"], Bins(tuple(EDGES)).ranges
    if CASES[case][1] == "dl":
        factors = [np.mean([ell * (ell + 1) / 2 / np.pi for ell in range(*one)]) for one in ranges]
        found = np.einsum("sb...,b->sb...", found, factors)
    for ours, theirs in zip(found, expected, strict=True):
        assert np.abs(ours - theirs).max() < 1e-5 * np.abs(theirs).max()


@each_source
def test_both_tapers_are_namasters(source):
    weights = estimator_of(config(source, "plain")).weights
    np.testing.assert_allclose(weights, outputs(source)["masks"], atol=1e-12)


@each_source
@each_case
def test_the_bandpowers_of_a_batch_are_namasters(request, source, case):
    if (source, case) == ("called", "pure B, iterated"):
        reason = "Single precision leaves 1.1e-5 of TB's peak, here a twentieth of √(TT · BB)."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError))
    estimator = estimator_of(config(source, case), margin=180)
    batch = maps(SOURCES[source])[:, :, estimator.pixels].T[..., None].astype(np.float32)
    found = estimator.bandpowers(estimator.pseudo_spectra(batch), estimator.bins)[0]
    assert_namasters(found[0, 0], source, case, "auto")
    assert_namasters(found[0, 1], source, case, "cross")


@each_source
@each_case
def test_the_windows_are_namasters(source, case):
    estimator, length = (
        estimator_of(config(source, case)),
        outputs(source)[f"{case}/windows"].shape[3],
    )
    weights = estimator.bandpower_weights(estimator.bins)[..., :length]
    windows = np.zeros_like(weights)
    for (output, input_), block in estimator.assumed_kernel(length - 1).blocks.items():
        windows[:, :, input_] += weights[:, :, output] @ block
    assert_namasters(windows, source, case, "windows")


@each_source
@each_case
def test_the_command_prints_namasters_bandpowers(tmp_path, monkeypatch, source, case):
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(json.dumps(config(source, case)))
    for name, iqu in zip("ab", maps(SOURCES[source]), strict=True):
        write_map(f"{name}.fits", iqu, dtype=np.float64)
    for name, files in (("auto", ["a.fits"]), ("cross", ["a.fits", "b.fits"])):
        assert main(["estimate", *files, "--config", "c.yaml", "-o", "cl.txt"]) == 0
        ell, cl = read_spectra("cl.txt")
        assert ell.tolist() == [8.5, 19.5, 31.5]
        assert_namasters(cl, source, case, name)


def test_flags_give_what_the_config_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_map("a.fits", maps(16)[0])
    write_map("mask.fits", box_mask(16, (-20, 80), (-60, 10)))
    master = {"kind": "master", "purify_b": True, "iterations": 1, "margin": 0}
    shaped = {"path": "mask.fits", "apodize": 20, "taper": "C2"}
    whole = {"mask": shaped, "bins": EDGES, "bin_weights": "dl", "estimator": master}
    Path("c.yaml").write_text(json.dumps(whole))
    flags = "--mask mask.fits --apodize 20 --taper c2 --estimator master --purify-b --iterations 1"
    flags += " --margin 0 --bin-weights dl"
    assert main(["estimate", "a.fits", "--config", "c.yaml", "-o", "one.txt"]) == 0
    start = ["estimate", "a.fits", *flags.split(), "-o", "two.txt"]
    assert main([*start, "--bins", *map(str, EDGES)]) == 0
    np.testing.assert_array_equal(read_spectra("one.txt")[1], read_spectra("two.txt")[1])
    assert main(start) == 1
    assert "bins: they reach ℓ = 307" in capsys.readouterr().err
    assert main(["estimate", "a.fits", "--bins", "2", "9", "-o", "two.txt"]) == 1
    assert "only --estimator master" in capsys.readouterr().err


@settings(max_examples=20)
@given(
    nside=st.sampled_from([4, 8, 32]),
    reach=st.floats(0.2, 1),
    dec=st.integers(-90, 40),
    iterations=st.integers(0, 4),
    pure=st.tuples(st.booleans(), st.booleans()),
    margin=st.sampled_from([0, 25]),
)
def test_a_batch_gives_what_single_maps_do(nside, reach, dec, iterations, pure, margin):
    """Single maps are iterated on every pixel, and a batch on a few nodes."""
    rng, lmax = np.random.default_rng(dec + 90), min(max(6, int(reach * (3 * nside - 1))), 70)
    boxes = [box_mask(nside, (300, 60 + wider), (dec, dec + 50)) for wider in (0, 40)]
    weights = boxes * rng.uniform(0.5, 1, (2, 12 * nside**2))
    options = {"purify_e": pure[0], "purify_b": pure[1], "iterations": iterations, "margin": margin}
    estimator = MasterKind(kind="master", **options).for_mask(weights, lmax, Path())
    skies = rng.normal(size=(2, 3, 12 * nside**2))
    batch = skies[:, :, estimator.pixels].T.astype(np.float32)
    expected, own = estimator.of_maps(*skies), estimator.of_maps(skies[0], None)
    scale = np.sqrt([own[a].max() * own[b].max() for a, b in MODE_PAIRS])[:, None]
    found = estimator.pseudo_spectra(batch[..., None])[0, 0, 1]
    assert np.abs((found - expected) / scale).max() < 1e-5

    top = lmax - 2
    products = np.zeros((3, 3, top + 1))
    for m, alm in estimator.harmonics(batch, top):
        products[..., m:] += (alm[:, None, :, 0] * alm[:, :, 1].conj()).real * (2 if m else 1)
    found = [
        (products[a, b] + products[b, a]) / (4 * np.arange(top + 1) + 2) for a, b in MODE_PAIRS
    ]
    assert np.abs((found - expected[:, : top + 1]) / scale).max() < 1e-5


@pytest.mark.parametrize("pure", ["b", "e", "eb"])
def test_the_kernel_is_the_exact_mean_even_on_a_rough_mask(pure):
    """The control variate relies on that. Each real a_ℓm of one multipole is passed through."""
    nside, lmax, ell = 8, 23, 5
    weights = box_mask(nside, (0, 130), (-60, 20)) * np.random.default_rng(0).uniform(size=(2, 768))
    options = {f"purify_{mode}": True for mode in pure}
    estimator = MasterKind(kind="master", margin=15, **options).for_mask(weights, lmax, Path())
    unit = np.eye(hp.Alm.getsize(ell), dtype=complex)[hp.Alm.getidx(ell, ell, np.arange(ell + 1))]
    draws = [unit[0], *(unit[1:] / 2**0.5), *(1j * unit[1:] / 2**0.5)]
    skies = [[hp.alm2map(np.outer(mode, alm), nside) for mode in np.eye(3)] for alm in draws]
    batch = np.array(skies)[..., estimator.pixels].T.astype(np.float32)
    summed, kernel = estimator.pseudo_spectra(batch).sum(axis=0), estimator.mask_kernel(lmax)
    for index, (a, b) in enumerate(MODE_PAIRS):
        expected = summed[a, b] * (1 if a == b else 2)
        found = kernel.apply(np.outer(np.eye(6)[index], np.eye(lmax + 1)[ell]))
        assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize(
    ("mask", "purify", "warns"),
    [
        ({}, True, True),
        ({}, False, False),
        ({"apodize": 10}, True, False),
        ("full_sky", True, False),
    ],
)
def test_purifying_on_a_rough_mask_is_warned_of(tmp_path, caplog, mask, purify, warns):
    estimator = {"kind": "master", "purify_b": purify}
    changes = {"nside": 32, "mask": mask, "estimator": estimator, "observer": "identity"}
    settings = SMALL | changes | {"results": str(tmp_path)}
    warnings = checked_run(parse_config(settings)).snapshot.warnings
    assert any("not smooth" in text and "apodize: 10" in text for text in warnings) == warns

    (tmp_path / "c.yaml").write_text(json.dumps(settings))
    write_map(tmp_path / "a.fits", maps(32)[0])
    with caplog.at_level(logging.WARNING):
        main(f"estimate {tmp_path}/a.fits --config {tmp_path}/c.yaml -o {tmp_path}/o.txt".split())
    assert ("not smooth" in caplog.text) == warns


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bins": list(range(2, 40))}, "bins: they are too narrow"),
        ({"estimator": {"kind": "master", "lmax_mask": 48}}, "lmax_mask: it is 48"),
        ({"estimator": {"kind": "master", "nlmax": 30}}, "beyond estimator.nlmax"),
        ({"estimator": {"kind": "master", "iterations": -1}}, "estimator.iterations"),
        ({"estimator": {"kind": "master", "purify": True}}, "Did you mean purify_"),
    ],
)
def test_what_cannot_work_is_refused_before_any_job(tmp_path, change, message):
    settings = SMALL | {"estimator": "master", "observer": "identity", "results": str(tmp_path)}
    with pytest.raises(InputError, match=message):
        checked_run(parse_config(settings | change))


def test_it_gives_no_bandpowers_in_other_bins():
    with pytest.raises(InputError, match="only in its own"):
        estimator_of(config("stored", "plain")).bandpower_weights(Bins((4, 38)))
