"""Bad settings are refused by key, before any job."""

import healpy as hp
import numpy as np
import pytest
from running import ROOT, SMALL

from modemix import InputError
from modemix.config import load_config, parse_config
from modemix.stages.prepare import checked_run

BOX = {"ra": [200, 260], "dec": [10, 50]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"realisations": 3}, "realisations: unknown key. Did you mean realizations?"),
        ({"estimator": {"thetamax": 3}}, "estimator.thetamax: .* Did you mean theta_max?"),
        ({"estimator": {"kind": "anafast", "sigma": 3}}, "estimator.sigma: unknown key"),
        ({"observer": {"kind": "toast"}}, "observer: its kind is unknown.*timestream"),
        ({"sampling": "stratifed"}, "sampling: .*Did you mean stratified"),
        ({"bins": [8, 60]}, "bins: .*beyond lmax = 47"),
        ({"bins": [20, 8]}, "bins: .*rising"),
        ({"lmax": 60}, "lmax: nside 16"),
        ({"estimator": {"nlmax": 60}}, "estimator.nlmax: it is 60"),
        ({"estimator": {"nlmax": 20}}, "bins: .*beyond estimator.nlmax"),
        (
            {"estimator": {"nlmax": 40}, "matrices": "interp", "interp": {"method": "fourier"}},
            "estimator.nlmax: .*Set lmax",
        ),
        ({"nside": 100}, "nside: .*power of 2"),
        ({"realizations": 0}, "realizations: it is 0"),
        ({"realizations": True}, "realizations: it is true"),
        ({"fiducial": "nowhere.dat"}, "fiducial.*no file nowhere.dat"),
        ({"mask": "nowhere.fits"}, "mask: there is no file nowhere.fits"),
        ({"mask": "empty.fits"}, "empty.fits: .*(empty|zero)"),
        ({"mask": {"ra": [10, 10.01], "dec": [0.5, 0.51]}}, "mask: .*holds no pixel"),
        ({"mask": BOX}, "mask: the scan does not cover it"),
        ({"estimator": {"theta_max": 90}}, "theta_max"),
        ({"receivers": [{"name": "a"}, {"name": "A"}]}, "receivers: .*repeat"),
        ({"receivers": [{"name": "a/b"}]}, r"receivers\[0\].name"),
        ({"results": "$HOME/out"}, "results: "),
        ({"observer": {"kind": "python", "function": "no.py:f"}}, "no.py"),
        ({"observer": {"kind": "command", "command": "no-such {input} {output}"}}, "no-such"),
        ({"observer": {"kind": "matrix", "path": "no.npz"}}, "no.npz"),
        ({"observer": {"pointing": "no.h5"}}, "no.h5"),
        ({"estimator": {"kind": "spice", "path": "no-spice"}}, "no-spice"),
        ({"data": {"splits": {150: ["empty.fits"]}}}, "data.splits: one map has no"),
        ({"observer": "identity", "data": {"simulate": {}}}, "data.simulate: "),
    ],
)
def test_refused(tmp_path, monkeypatch, change, message):
    monkeypatch.chdir(tmp_path)
    hp.write_map("empty.fits", np.zeros(12 * 16**2), dtype=np.float32)
    with pytest.raises(InputError, match=message) as caught:
        checked_run(parse_config(SMALL | change))
    assert "\n" not in str(caught.value)
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("path", [ROOT / "config.yaml", *sorted(ROOT.glob("examples/*.yaml"))])
def test_shipped_configs_are_valid(path):
    assert load_config(path).receivers


def test_case_encoding_and_exponents_do_not_matter(tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text("NSIDE: 256\r\nSampling: Stratified\r\nobserver: {RCOND: 1e-2}\r\n", "utf-16")
    plain = {"nside": 256, "sampling": "stratified", "observer": {"rcond": 0.01}}
    assert load_config(path) == parse_config(plain)


@pytest.mark.parametrize(("buffer", "warns"), [(0, True), (63, False)])
def test_a_short_buffer_is_warned_of(tmp_path, buffer, warns):
    settings = {"nside": 32, "bins": [8, 33], "observer": "identity", "estimator": "anafast"}
    run = checked_run(parse_config(settings | {"buffer": buffer, "results": str(tmp_path)}))
    assert any("buffer: too short" in text for text in run.snapshot.warnings) == warns
