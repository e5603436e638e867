"""Masks that are tapered, and weighted by a file of hits or by the observer's own."""

import json
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from running import FLIGHT, SMALL

from modemix import InputError
from modemix.cli import main
from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.files.maps.masks import box_mask
from modemix.sky.edges import apodize
from modemix.stages.prepare import plan_run

BOX = box_mask(16, (18, 80), (-55, -15))
HITS = 40 * box_mask(16, (0, 70), (-70, 0)) * (2 + hp.pix2vec(16, np.arange(3072))[2])
RECEIVERS = [{"name": "a"}, {"name": "b", "weight": 3}]


@pytest.fixture(autouse=True)
def _in_a_folder_with_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hp.write_map("hits.fits", [0 * HITS, HITS], column_names=["NONE", "HITS"], dtype=np.float64)
    hp.write_map("one.fits", HITS, dtype=np.float64)
    hp.write_map("box.fits", BOX, dtype=np.float64)


def experiment_of(mask, **changes):
    config = parse_config(SMALL | {"mask": mask} | changes)
    # A job reads the config back from the saved run.
    assert parse_config(config.model_dump(mode="json")) == config
    return Experiment(config, Path())


@pytest.mark.parametrize(
    ("mask", "patch"),
    [
        ({"ra": [18, 80], "hits": "one.fits"}, BOX),
        ({"path": "box.fits", "hits": {"path": "hits.fits", "column": "HITS"}}, BOX),
        ({"Hits": "one.fits"}, 1),
    ],
)
def test_the_taper_starts_where_the_patch_or_the_hits_end(mask, patch):
    expected = apodize(1.0 * (patch * HITS > 0), 12, "C2") * HITS / HITS.max()
    found = experiment_of(mask | {"apodize": 12, "taper": "c2"}).weights
    np.testing.assert_allclose(found, [expected, expected], atol=1e-14)


def test_smoothed_hits_keep_their_footprint():
    smoothed = hp.smoothing(HITS, np.radians(15), iter=0) * (HITS > 0)
    found = experiment_of({"hits": "one.fits", "smooth_hits": 15}).weights[0]
    np.testing.assert_allclose(found, smoothed / smoothed.max(), atol=1e-6)


def test_the_observers_hits_are_its_receivers_weighted_coverage(monkeypatch):
    mask = {"hits": "observer", "smooth_hits": 10}
    experiment, hits = experiment_of(mask, receivers=RECEIVERS), np.zeros(3072)
    for one in experiment.config.receivers:
        coverage = experiment.coverage(one)
        hits[coverage.pixels] += one.weight * coverage.normal[:, 0, 0]
    expected, found = hp.smoothing(hits, np.radians(10), iter=0), experiment.weights[0]
    np.testing.assert_allclose(found[found > 0], expected[found > 0] / expected.max(), atol=1e-6)
    assert hits[found > 0].sum() > 0.99 * hits.sum()
    assert 0.02 < found[found > 0].min() < 0.05

    monkeypatch.setattr("modemix.observe.timestream.kind.HIT_SAMPLES", 200_000)
    sampled, other_seed = (experiment_of(mask, receivers=RECEIVERS, seed=n).weights for n in (1, 2))
    np.testing.assert_array_equal(sampled, other_seed)
    assert 0.9 < np.corrcoef(sampled[0, found > 0], found[found > 0])[0, 1] < 1 - 1e-6


def test_the_fingerprint_follows_the_hits_and_not_their_name():
    def fingerprint(hits, **changes):
        config = parse_config(SMALL | {"mask": {"hits": hits}} | changes)
        return plan_run(config).context.fingerprints.mask

    Path("copy.fits").write_bytes(Path("one.fits").read_bytes())
    assert fingerprint("one.fits") == fingerprint("copy.fits") != fingerprint("box.fits")
    scanned = fingerprint("observer")
    assert scanned == fingerprint("observer", seed=2)
    assert scanned != fingerprint("observer", observer={"flight": FLIGHT | {"sweeps": 150}})
    assert scanned != fingerprint("observer", receivers=RECEIVERS)


def test_the_mask_is_written_for_other_programs_and_serves_the_estimate():
    mask = {"ra": [18, 80], "apodize": 10, "hits": "observer"}
    Path("config.yaml").write_text(json.dumps(SMALL | {"mask": mask, "estimator": "master"}))
    assert main(["mask", "-o", "mask.fits"]) == 0
    np.testing.assert_array_equal(hp.read_map("mask.fits"), experiment_of(mask).weights[1])
    hp.write_map("sky.fits", np.random.default_rng(0).normal(size=(3, 3072)), column_units="uK")
    for name, flags in (("one.txt", []), ("two.txt", ["--mask", "mask.fits"])):
        assert main(["estimate", "sky.fits", "--config", "config.yaml", "-o", name, *flags]) == 0
    np.testing.assert_array_equal(np.loadtxt("one.txt"), np.loadtxt("two.txt"))


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ({"apodize": 1}, "mask.apodize: it is 1°, but the pixels are 3.7° wide"),
        ({"apodize": 600}, "mask.apodize: it is 600"),
        ({"apodize": 10, "taper": "C3"}, "mask.taper: 'C3' is unknown"),
        ({"taper": "C2"}, "mask.taper: it has no width"),
        ({"smooth_hits": 10}, "mask.smooth_hits: there are no hits"),
        ({"hits": "none.fits"}, "mask.hits: there is no file none.fits"),
        ({"hits": "observer"}, "mask.hits: the identity observer does not tell"),
        ({"ra": [180, 200], "hits": "one.fits"}, "mask.hits: no pixel"),
    ],
)
def test_bad_settings_are_named(mask, message):
    with pytest.raises(InputError, match=message):
        experiment_of(mask, observer="identity").weights.any()
