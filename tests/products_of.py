"""All that a results folder offers, in a form that can be compared with another folder's."""

import re
from pathlib import Path

import numpy as np
from astropy.io import fits

_NO_PRODUCTS = {"work", "logs", "export"}
_NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]?\d+)?(?![\w.])")
#: Lines that say where a folder is, or hold a checksum of digits that rounding changes.
_OWN_LINES = re.compile(r"^ *(written_in|checksum):.*$", re.M)


def _of_fits(path):
    """Text is left out: it is the config, which names the folder."""
    with fits.open(path, memmap=False) as parts:
        arrays = [part.data for part in parts if part.data is not None]
        columns = [a[n] if n else a for a in arrays for n in a.dtype.names or [None]]
        return [part.name.partition(":")[0] for part in parts], [
            np.array(one) for one in columns if one.dtype.kind in "fi"
        ]


def _of_text(path):
    text = _OWN_LINES.sub("", path.read_text())
    return _NUMBER.sub("#", text).split(), [np.array(_NUMBER.findall(text), float)]


def products_of(results):
    """For each file, its words and its arrays."""
    paths = [path for path in Path(results).rglob("*") if path.is_file()]
    return {
        str(name): (_of_fits if path.suffix in (".fits", ".sacc") else _of_text)(path)
        for path in paths
        if (name := path.relative_to(results)).parts[0] not in _NO_PRODUCTS
    }


def assert_same_products(found, expected):
    """The same files, with the same words, and the same numbers to float32's rounding."""
    assert set(found) == set(expected), set(found) ^ set(expected)
    for name, (words, arrays) in expected.items():
        assert found[name][0] == words, name
        for one, other in zip(found[name][1], arrays, strict=True):
            smallest = 1e-7 * np.abs(other[np.isfinite(other)]).max(initial=0)
            np.testing.assert_allclose(one, other, rtol=1e-3, atol=smallest, err_msg=name)
