import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modemix.files.settings import read_settings


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("1E3", 1000.0),
        ("-.5", -0.5),
        ("010", 10),
        ("095", 95),
        ("10_000", 10000),
        ("1:30", "1:30"),
        ("0x10", "0x10"),
        ("2024-01-02", "2024-01-02"),
        ("'1e-3'", "1e-3"),
        ("yes", True),
        ("False", False),
        ("~", None),
        ("|\n  a\n  # b\n  c", "a\n# b\nc\n"),
    ],
)
def test_values(saved, text, value):
    found = read_settings(saved(f"key: {text}\n"))["key"]
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize(
    "content",
    [
        "# é\r\na:\r\n  b: 1\r\n".encode("utf-16"),
        "# é\na:\n  b: 1\n".encode("cp1252"),
        "\ufeff---\na: {b: 1}\n---\n",
        "a:\n\xa0\xa0b:\xa01\n",
        "a:\t\n \t# note\n  b:\t1\t# note\n",
        '{\n\t"a":{\n\t\t"b":1}}',
    ],
)
def test_ways_of_saving(saved, content):
    assert read_settings(saved(content)) == {"a": {"b": 1}}


@pytest.mark.parametrize("text", ["", "# nothing\n", "---\n"])
def test_empty(saved, text):
    assert read_settings(saved(text)) == {}


def test_a_merged_key_may_be_overridden(saved):
    found = read_settings(saved("a: &r {band: 95, fwhm: 41}\nb: {<<: *r, band: 150}\n"))
    assert found["b"] == {"band": 150, "fwhm": 41}


ALIASES = "a0: &a0 [1]\n" + "".join(f"a{i}: &a{i} [{f'*a{i - 1}, ' * 9}]\n" for i in range(1, 12))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a:\n  b: 1\n  b: 2\n", "'b' is given twice, in line 2 and line 3"),
        ('{"a": 1, "a": 2}', "twice"),
        ("a: 1\nb: c: d\n", "line 2"),
        ("a: [1, 2\nb: 3\n", "from line 1"),
        ("a:\n\tb: 1\n", "line 2 has a tab"),
        ('a: "C:\\data"\n', "backslash"),
        ("a: “out”\n", "curly"),
        ("a: é\n".encode("cp1252"), "line 1.*UTF-8"),
        ("a: 1\n\x07", "line 2.*control"),
        ("a: 1\n---\na: 2\n", "second YAML document"),
        ("a: {{b}}\n", "quotes"),
        ("a: !!int b\n", "type"),
        ("a: !!python/name:len\n", "line 1"),
        ("- 1\n", "a list"),
        ("nside:128\n", "space after the colon"),
        pytest.param(ALIASES, "limit", id="aliases"),
        pytest.param("a: " + "[" * 600, "too deeply", id="deep"),
        pytest.param("#" * 2**21, "limit of 1 MiB", id="large"),
    ],
)
def test_bad_settings(saved, refused, content, cause):
    refused(cause, read_settings, saved(content))


WORDS = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\ufffd"), max_size=8)
LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | WORDS


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.dictionaries(WORDS, LEAVES | st.lists(LEAVES, max_size=3), max_size=4))
def test_json_comes_back(tmp_path_factory, config):
    path = tmp_path_factory.getbasetemp() / "config.json"
    path.write_text(json.dumps(config, indent="\t"))
    assert read_settings(path) == config
