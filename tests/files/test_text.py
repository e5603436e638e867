import gzip
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modemix import InputError
from modemix.files.limits import MAX_TABLE_BYTES
from modemix.files.tables.text import read_table, split_names

VALUES = [[2, 1234.5, -0.001], [3, 0.25, 1e-100]]
PLAIN = "# µK², café\n2 1234.5 -0.001\n3 0.25 1e-100\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"],
)
def test_encodings(saved, encoding, newline):
    data = PLAIN.replace("\n", newline).encode(encoding)
    for content in (data, gzip.compress(data)):
        table = read_table(saved(content))
        assert table.values.tolist() == VALUES
        assert table.header == ("# µK², café",)


@pytest.mark.parametrize(
    "text",
    [
        "2,1234.5,-0.001\n3,0.25,1e-100",
        "2, 1234.5, -0.001,,\n,,,,\n3, 0.25, 1e-100,,\n",
        '"2","1,234.5","-0.001"\n"3","0.25","1e-100"\n',
        '2,"1234,5","-0,001"\n3,"0,25",1e-100\n',
        "sep=;\n2;1.234,5;-0,001\n3;0,25;1E-100\n",
        "2\t1 234,5\t−0,001\n3\t\t0,25\t1e-100\n",
        "2 1234,5 -0,001\n3 0,25 1e-100\n",
        "  2  0.12345D+04 -1.0d-3\n  3  .25  1.0-100\n",
        "Run 7 of 2024\n\nl a b\n2 1234.5 -0.001  # first\n% note\n\n3 +0.25 1e-100\n\x1a",
    ],
)
def test_spellings(saved, text):
    assert read_table(saved(text)).values.tolist() == VALUES


def test_a_column_of_remarks_is_blank(saved):
    values = read_table(saved("2\t0.5\tnot checked\n3\t0.25\t\n4\t0.125\tgood\n")).values
    np.testing.assert_array_equal(values, [[2, 0.5, np.nan], [3, 0.25, np.nan], [4, 0.125, np.nan]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("ell,TT\n", "no rows"),
        ("2;1,234\n3;5,678\n", "line 1 has '1,234'.*decimals or thousands"),
        ("2;0,5\n3;0.25\n", "line 2 has '0.25'"),
        ("l,a,b\n2,n/a,1\n3,1,1\n", "line 2 has 'n/a'"),
        ("l,a,b\n#DIV/0!,1,1\n3,1,1\n", "line 2 has '#DIV/0!'"),
        ("beam\nn/a\n0.9\n0.8\n", "line 2 has 'n/a'"),
        ("about 1.0\n0.9\n0.8\n", "line 1 has 'about 1.0'"),
        ('beam\n1\n""\n0.8\n', "line 3 has"),
        ("2 1 1\n3 1 1\n4 1", "line 3.*cut off"),
        ("2 1.25e-07\n" * 6 + "3 1.25e-0", "cut off in line 7"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "cut off"),
        (PLAIN.encode("utf-16")[:-1], "cut off"),
        (b"PK\x03\x04abc", "zip"),
        (bytes(range(256)), "binary"),
        pytest.param("1 " * 300, "limit of 256 columns", id="wide"),
        pytest.param("1\n" * 300_000, "limit of 200000 lines", id="long"),
        pytest.param("words\n" * 3000, "limit of 2000 header lines", id="prose"),
    ],
)
def test_bad_tables(saved, refused, content, cause):
    refused(cause, read_table, saved(content))


def test_missing_file_and_folder(tmp_path, refused):
    refused("no such file", read_table, tmp_path / "absent")
    refused("folder", read_table, tmp_path)


def test_gzip_is_not_expanded_past_the_limit(saved, refused):
    path = saved(gzip.compress(b"1" * 2**20) * 2000)
    tracemalloc.start()
    refused("limit of 32 MiB", read_table, path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * MAX_TABLE_BYTES


@pytest.mark.parametrize(
    "line",
    ["# l TT [a, b]", '"l","TT [a, b]"', "l;TT [a, b];;", "#columns: l\tTT [a, b]"],
)
def test_names(line):
    assert split_names(line) == ["l", "TT [a, b]"]


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False)] * 3), min_size=1, max_size=8),
    delimiter=st.sampled_from([" ", "\t", ",", ", ", ";"]),
    exponent=st.sampled_from("eEdD"),
)
def test_any_numbers_come_back(tmp_path_factory, rows, delimiter, exponent):
    path = tmp_path_factory.getbasetemp() / "numbers.txt"
    lines = [delimiter.join(f"{x:.17e}".replace("e", exponent) for x in row) for row in rows]
    path.write_text("\n".join(lines) + "\n")
    np.testing.assert_array_equal(read_table(path).values, rows)


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.text('0123456789.,;-e#"\t\n \r|l', max_size=40))
def test_any_text_is_a_table_or_one_line(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "noise.txt"
    path.write_bytes(text.encode())
    try:
        assert read_table(path).values.ndim == 2
    except InputError as error:
        assert "\n" not in str(error)
