import numpy as np
import pytest

from modemix import InputError
from modemix.files.tables.bins import edges_from_pairs, read_bin_edges


@pytest.mark.parametrize(
    "text",
    [
        "8\n16\n24\n40\n",
        "8.0e+00\n1.6e+01\n2.4e+01\n4.0e+01\n",
        "# edges\n8, 16, 24, 40\n",
        "8 15\n16 23\n24 39\n",
        "8 16\n16 24\n24 40\n",
        "8.00 15.00 11.50\n16.00 23.00 19.50\n24.00 39.00 31.50\n",
        "12 8 15\n20 16 23\n32 24 39\n",
        "1 8 11.5 15\n2 16 19.5 23\n3 24 31.5 39\n",
        "l_eff,l_max,l_min\n31.5,39,24\n19.5,23,16\n11.5,15,8\n",
    ],
)
def test_each_layout_gives_the_same_edges(saved, text):
    edges = read_bin_edges(saved(text))
    assert edges == [8, 16, 24, 40]
    assert {type(edge) for edge in edges} == {int}


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"bin_low": [0, 30], "bin_high": [29, 44], "bin_center": [14.5, 37]}, [2, 30, 45]),
        ({"bin_low": [30], "bin_high": [44]}, [30, 45]),
        ({"bpw_edges": [10, 20, 30]}, [10, 20, 30]),
    ],
)
def test_numpy_archives(tmp_path, arrays, expected):
    np.savez(tmp_path / "bins.npz", **arrays)
    assert read_bin_edges(tmp_path / "bins.npz") == expected


def test_bad_archives(tmp_path, saved, refused):
    path = tmp_path / "bins.npz"
    np.savez(path, bin_low=np.array([2, 9], dtype=object), bin_high=[8, 20])
    refused("objects", read_bin_edges, path)
    refused("damaged", read_bin_edges, saved(path.read_bytes()[:100]))
    np.savez(path, bin_low=[2, 9])
    refused("no bin_low and bin_high", read_bin_edges, path)


@pytest.mark.parametrize("text", ["0\n10\n20\n", "0 1\n2 9\n10 19\n", "1 9\n10 19\n"])
def test_bins_start_at_the_quadrupole(saved, caplog, text):
    assert read_bin_edges(saved(text)) == [2, 10, 20]
    assert "ℓ < 2 is left out" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2 9\n10 19\n25 29\n", "gap between the bins 10–19 and 25–29"),
        ("2 9\n10 20\n20 29\n30 39\n", "overlap between the bins 10–20 and 20–29"),
        ("2 9\n", "one pair does not show"),
        ("# low high centre\n2 9 5.5\n", "one pair does not show"),
        ("2 10 20\n10 20 30\n", "several pairs"),
        ("5.5\n14.5\n", "not their centres"),
        ("# l_max\n9\n19\n", "not edges"),
        ("2\n20\n10\n", "do not rise"),
        ("2\nnan\n10\n", "not a multipole"),
        ("7\n", "two edges"),
        ("0\n2\n", "below ℓ = 2"),
    ],
)
def test_bad_bins(saved, refused, text, cause):
    refused(cause, read_bin_edges, saved(text))


def test_the_advice_works(saved):
    assert read_bin_edges(saved("2\n10\n")) == [2, 10]
    assert read_bin_edges(saved("# low centre high\n2 10 20\n20 25 30\n")) == [2, 20, 30]


def test_pairs():
    assert edges_from_pairs([[8, 15], [16, 23]], "bins") == [8, 16, 24]
    assert edges_from_pairs([(0, 16), (16, 24)], "bins") == [2, 16, 24]
    assert edges_from_pairs([[2, 2], [3, 3]], "bins") == [2, 3, 4]


@pytest.mark.parametrize(
    "pairs", [[], [[8, 15]], [[8, 15], [16]], [[8, 15], [18, 23]], [[8, 15], [16, 9]], [["a", 1]]]
)
def test_bad_pairs(pairs):
    with pytest.raises(InputError, match=r"^c\.yaml: bins: [^\n]*$"):
        edges_from_pairs(pairs, "c.yaml: bins")


@pytest.mark.parametrize(
    "text",
    [
        "lmin,lmax\nn/a,15\n16,23\n24,39\n",
        "#REF!,16\n16,24\n24,40\n",
        "lmin lmax\nabout8 15\n16 23\n24 39\n",
        "lmin,lmax\n8,\n16,\n24,\n",
    ],
)
def test_a_damaged_table_never_loses_a_bin(tmp_path, text):
    (tmp_path / "bins.csv").write_text(text)
    with pytest.raises(InputError, match=r"bins\.csv: "):
        read_bin_edges(tmp_path / "bins.csv")
