import re

import numpy as np
import pytest
from browser import browser, show
from running import SMALL, build

from modemix.drawing.typeset import as_html
from modemix.report import page
from modemix.report.verdict import recommendation, verdicts

pytestmark = pytest.mark.xdist_group("report")
NAME = "<script>$a^$"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = {
        "matrices": ["binned", "interp", "function"],
        "interp": {"exact_below": 4},
        "receivers": [{"name": "a", "band": 95}, {"name": "$b^$", "band": "f150"}],
        "validation": {NAME: {"skies": 20, "spectrum": "lcdm"}},
        "data": {"simulate": {}, "null_tests": {NAME: [0, 1, 2]}},
    }
    return build(tmp_path_factory.mktemp("report"), SMALL | settings, skip=lambda *_: False)


def test_the_page_stands_alone_and_keeps_users_text_as_text(run):
    text = run.report.output().read_text()
    assert "<script>" not in text
    assert "&lt;script&gt;$a^$" in text
    links = re.findall(r'href="([^"]*)', text)
    assert {link[:1] for link in links} == {"#"}
    assert {link[1:] for link in links} == set(re.findall(r' id="([^"]*)', text))
    # Two of the sky and four of the data. There is no reference, which has two for each pair,
    # and no precision, which has one for each pair and one more.
    count = 6 + 3 * (len(page.FOR_EACH_PAIR) - 3) + len(page.OF_THE_METHOD) - 1
    assert re.findall(r'src="(\w+)', text) == ["data"] * count
    assert len(list(run.results.glob("figures/*.png"))) == count


def test_the_page_in_a_browser_on_a_desktop_and_a_phone(run):
    with browser() as opened:
        for width in (1280, 375):
            show(opened, run.report.output(), width)
            ask = opened.execute_script
            assert ask("return document.documentElement.scrollWidth") <= width
            sizes = ask("return [...document.images].map(i => [i.naturalWidth, i.width])")
            assert all(shown >= 0.59 * natural > 0 for natural, shown in sizes)
            assert not ask("return performance.getEntriesByType('resource').length")
            text = ask("return document.body.innerText")
            assert not re.findall(r"\w_(?:ℓ|bb|b\b)|J\^", text)
            assert all(f"Matrices of {pair}" in text for pair in run.config.pairs)
            opened.find_element("link text", "Null tests").click()
            assert (
                abs(ask("return document.getElementById('nulls').getBoundingClientRect().top")) < 2
            )


def test_figures_beyond_the_pages_size_stay_in_their_files():
    image = "x" * (page.IMAGE_BYTES // 5)
    chapters = [
        page.Chapter("", "", [page.Section("", f"{c}{rank}", "", image) for rank in range(3)])
        for c in "abc"
    ]
    page._fit_within_budget(chapters)
    kept = [one.name for chapter in chapters for one in chapter.sections if one.image]
    assert kept == ["a0", "a1", "b0", "b1", "c0"]
    assert "figures/c2.png" in chapters[2].sections[2].caption


def test_symbols_are_typeset_and_config_keys_are_not():
    assert as_html("J_bb′ < J^interp, b_ℓ², purify_b, l_bins") == (
        "<i>J</i><sub>bb′</sub> &lt; <i>J</i><sup>interp</sup>, <i>b</i><sub>ℓ</sub><sup>2</sup>, "
        "purify_b, l_bins"
    )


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
