"""However a file is spelled, it reads back equal or is refused.

A file whose labels say everything may not be refused, and any other reads once it is given the
settings. So a reader cannot pass by refusing.
"""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from modemix import SPECTRA, InputError, read_theory
from modemix.files.maps.masks import read_mask
from modemix.files.maps.sky import load_map
from modemix.files.tables.beams import read_beam
from modemix.files.tables.bins import read_bin_edges
from modemix.files.tables.spectra import read_spectra

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=80)
ELL = np.arange(301)
DELIMITERS = st.sampled_from([" ", "\t", ",", ";"])
SQUARED_UNITS = {
    **{"uK^2": 1, "μK²": 1, "muK2": 1, "mK^2": 1e6, "K^2": 1e12},
    "dimensionless": 2.7255e6**2,
}
SENTINELS = [hp.UNSEEN, 1e6 * hp.UNSEEN, 1e-6 * hp.UNSEEN, np.nan, -1e30, 1e20, -9999, -32768]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round trips")


def one_of(data, options):
    return data.draw(st.sampled_from(list(options)))


def write_table(folder, data, comment, names, columns):
    delimiter = data.draw(DELIMITERS)
    header = "\n".join(filter(None, [comment, delimiter.join(names)]))
    path = folder / one_of(data, ["table.txt", "table.txt.gz"])
    np.savetxt(path, np.transpose(columns), header=header, delimiter=delimiter, encoding="utf-8")
    return path


def check(read, expected, *, labelled, cure):
    try:
        found = read()
    except InputError:
        assert not labelled
        found = read(**cure)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def check_spectra(folder, data, read, ell, cl):
    present = one_of(data, ["TT EE BB TE", "EE BB", "TT", "EE", "BB"]).split()
    cl = cl * np.isin(SPECTRA, present)[:, None]
    names = one_of(data, [["ell", *SPECTRA], ["L", *SPECTRA[:4]], ["ells", *present]])
    quantity, labelled = one_of(data, ["cl", "dl"]), data.draw(st.booleans())
    unit = one_of(data, SQUARED_UNITS) if labelled or data.draw(st.booleans()) else None
    words = one_of(data, {"cl": ["C_l", "Cl"], "dl": ["D_ell", "l(l+1)C_l/2pi"]}[quantity])
    comment = f"{words if labelled else 'spectra'} in {unit}" if unit else ""
    values = (
        cl * (ell * (ell + 1) / (2 * np.pi) if quantity == "dl" else 1) / SQUARED_UNITS.get(unit, 1)
    )
    columns = [ell, *(values[SPECTRA.index(name)] for name in names[1:])]
    path = write_table(folder, data, comment, names, columns)
    cure = {"quantity": quantity} | ({} if unit else {"units": "uK2"})
    check(lambda **given: read(path, **given), cl, labelled=labelled, cure=cure)


def draw_sky(data, sky):
    dust = np.zeros((6, 301))
    dust[:3, 2:] = np.outer([5, 0.2, 0.1], (ELL[2:] / 80) ** -2.42 / 1000)
    return one_of(data, [sky, sky + dust, 30 * dust])


@SEEDED
@given(st.data())
def test_theory(folder, sky, data):
    check_spectra(folder, data, read_theory, ELL, draw_sky(data, sky))


@SEEDED
@given(st.data())
def test_measured_spectra(folder, sky, data):
    gain = np.exp(-((ELL / one_of(data, [250, 1e4])) ** 2))
    gain *= 1 - np.exp(-((ELL / one_of(data, [0.1, 15, 40])) ** 2))
    cl = draw_sky(data, sky) * gain + one_of(data, [0, 1e-5])
    cl *= np.random.default_rng(data.draw(st.integers(0, 9))).chisquare(2 * ELL + 1) / (2 * ELL + 1)
    rows = np.vstack([ELL, cl])[:, 11:].reshape(7, -1, one_of(data, [1, 10, 29])).mean(axis=2)
    check_spectra(folder, data, lambda *a, **k: read_spectra(*a, **k)[1], rows[0], rows[1:])


@SEEDED
@given(st.data())
def test_beams(folder, data):
    t, p, other = (hp.gauss_beam(fwhm, 300) for fwhm in (0.01, 0.011, 0.02))
    quantity, power = one_of(data, [("bl", 1), ("bl2", 2)])
    stem = one_of(data, {"bl": ["B_l", "bl", "beam"], "bl2": ["W_l", "Bl2", "B_l^2"]}[quantity])
    layouts = {
        "one": ([stem], [t]),
        "polarized": ([f"{stem}_T", f"{stem}_pol"], [t, p]),
        "error": ([stem, "error"], [t, 0.1 * t]),
        "bands": ([f"{stem}_150", f"{stem}_90"], [t, other]),
        "vague": (["window_function"], [t]),
    }
    layout = one_of(data, layouts)
    names, beams = layouts[layout]
    first = data.draw(st.booleans())
    columns = [ELL] * first + [beam**power for beam in beams]
    path = write_table(folder, data, "", ["ell"] * first + names, columns)
    check(
        lambda **given: read_beam(path, 300, **given),
        [t, p if layout == "polarized" else t],
        labelled=layout not in ("bands", "vague"),
        cure={"column": 1 + first, "quantity": quantity},
    )


def write_pixels(folder, data, maps, seen, names, *, split=False, **header):
    """Return the file, its ordering, and whether the header states that."""
    ordering, labelled = one_of(data, ["RING", "NESTED"]), one_of(data, [True, True, False])
    order = hp.nest2ring(4, np.arange(192)) if ordering == "NESTED" else np.arange(192)
    maps, seen = np.where(seen, maps, one_of(data, SENTINELS))[:, order], seen[order]
    partial = data.draw(st.booleans())
    index = [fits.Column("PIXEL", "J", array=np.flatnonzero(seen))] * partial
    unit = header.pop("unit", None)
    columns = [
        fits.Column("SIGNAL" if split else name, "D", unit, array=row[seen] if partial else row)
        for name, row in zip(names, maps, strict=True)
    ]
    parts = [fits.PrimaryHDU()]
    for name, group in zip(names, [[c] for c in columns] if split else [columns], strict=False):
        parts.append(fits.BinTableHDU.from_columns(index + group, name=name if split else None))
        parts[-1].header.update(
            header | {"NSIDE": 4} | ({"ORDERING": ordering} if labelled else {})
        )
    fits.HDUList(parts).writeto(folder / "map.fits", overwrite=True)
    return folder / "map.fits", ordering, labelled


@SEEDED
@given(st.data())
def test_maps(folder, data):
    random = np.random.default_rng(data.draw(st.integers(0, 99)))
    iqu, seen = random.normal(0, 100, (3, 192)), random.uniform(size=192) < 0.7
    unit, scale = one_of(data, [("K_CMB", 1e6), ("mK", 1e3), ("muK", 1), ("uK_CMB", 1)])
    convention, sign = one_of(data, [("COSMO", 1), ("IAU", -1)])
    names = one_of(data, ["TQU", ["I_STOKES", "Q_STOKES", "U_STOKES"]])
    stored, split = iqu * [[1], [1], [sign]] / scale, data.draw(st.booleans())
    path, ordering, labelled = write_pixels(
        folder, data, stored, seen, names, split=split, unit=unit, POLCCONV=convention
    )
    check(
        lambda **given: load_map(path, **given).in_microkelvin(),
        iqu * seen,
        labelled=labelled,
        cure={"ordering": ordering},
    )


@SEEDED
@given(st.data())
def test_masks(folder, data):
    random = np.random.default_rng(data.draw(st.integers(0, 99)))
    scale, seen = one_of(data, [1, 1e4, 1e12]), random.uniform(size=192) < 0.7
    weights = scale * random.uniform(-0.5, 1, 192).clip(one_of(data, [0, -1e-14, -1e-4]))
    path, ordering, labelled = write_pixels(folder, data, weights[None], seen, ["MASK"])
    check(
        lambda **given: read_mask(path, 4, **given),
        weights.clip(0) * seen,
        labelled=labelled,
        cure={"ordering": ordering},
    )


@SEEDED
@given(st.lists(st.integers(2, 400), min_size=4, max_size=9, unique=True), st.data())
def test_bins(folder, edges, data):
    edges = sorted(edges)
    low, high = np.array(edges[:-1]), np.array(edges[1:]) - one_of(data, [0, 1])
    named = {"lmin": low, "lmax": high, "centre": (low + high) / 2}
    names = data.draw(st.permutations(list(named)[: one_of(data, [2, 3])]))
    columns = [named[name] for name in names]
    layout = one_of(data, ["column", "row", "named", "unnamed", "archive"])
    if layout == "archive":
        path = folder / "bins.npz"
        np.savez(path, bin_low=low, bin_high=np.array(edges[1:]) - 1)
    else:
        columns = {"column": [edges], "row": np.transpose([edges])}.get(layout, columns)
        path = write_table(folder, data, "", names if layout == "named" else [], columns)
    assert read_bin_edges(path) == edges
