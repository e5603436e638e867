import re

import numpy as np
from running import SMALL, build

from modemix.report.page import FIGURES
from modemix.report.verdict import recommendation, verdicts


def test_the_page_stands_alone_and_keeps_users_text_as_text(tmp_path):
    name = "<script>$a^$"
    settings = {
        "matrices": ["binned", "interp", "function"],
        "validation": {name: {"skies": 20, "spectrum": "lcdm"}},
        "data": {"simulate": {}},
    }
    run = build(tmp_path, SMALL | settings, skip=lambda *_: False)
    page = run.report.output().read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;$a^$" in page
    assert {link[:1] for link in re.findall(r'href="([^"]*)', page)} == {"#"}
    assert re.findall(r'src="(\w+)', page) == ["data"] * len(FIGURES)
    assert len(list(run.results.glob("figures/*.png"))) == len(FIGURES)


def test_the_verdict_names_the_spectrum_and_the_bin_that_fail():
    right, error = np.ones((6, 3)), np.full((6, 3), 0.01)
    wrong = right.copy()
    wrong[1, 0] = 0.8
    wrong[3, 2] = 0.7
    predicted = {"interp": right + error, "binned": wrong}
    test = {
        "simulated": {"value": right, "error": error},
        "predicted": {kind: {"value": v, "error": 0 * error} for kind, v in predicted.items()},
    }
    binned, interp = found = verdicts({"ell": [20, 45, 70], "tests": {"dust": {"pair": test}}})
    assert (binned.good, interp.good) == (False, True)
    assert "EE by up to 25% (ℓ = 20); TE by up to 30% of √(TT · EE) (ℓ = 70)" in binned.text
    assert recommendation(found).startswith("J^interp predicted every test sky")


def test_errors_from_few_groups_of_skies_allow_larger_pulls():
    right, error = np.ones((6, 3)), np.full((6, 3), 0.01)
    test = {
        "simulated": {"value": right + 5 * error, "error": error},
        "predicted": {"full": {"value": right, "error": 0 * error}},
    }
    many, few = (
        verdicts({"ell": [20, 45, 70], "tests": {"dust": {"pair": test | {"deviations": count}}}})
        for count in (16, 7)
    )
    assert (many[0].good, few[0].good) == (False, True)
