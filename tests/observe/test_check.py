import healpy as hp
import numpy as np
import pytest

from modemix.observe import check
from modemix.observe.check import check_observer
from modemix.observe.interface import Identity, all_pixels, whole_maps

NSIDE = 32
RA, DEC = hp.pix2ang(NSIDE, all_pixels(NSIDE), lonlat=True)
MASKS = {
    "patch": np.flatnonzero((abs(RA - 49) < 31) & (abs(DEC + 35) < 20)),
    "full": all_pixels(NSIDE),
}
RNG = np.random.default_rng(0)


class Each:
    """An observer that passes each map (3, npix) through some functions."""

    def __init__(self, *steps):
        self.steps = steps

    def observe(self, skies, pixels):
        maps = [sky for _, batch in whole_maps(skies) for sky in batch]
        for step in self.steps:
            maps = [step(sky) for sky in maps]
        return np.array(maps, dtype=np.float32)[:, :, pixels].T


def polynomial(order, pixels):
    """Keep `pixels`, less a polynomial along each ring."""
    rings = [pixels[DEC[pixels] == dec] for dec in np.unique(DEC[pixels])]
    design = np.polynomial.legendre.legvander
    bases = [np.linalg.qr(design(np.linspace(-1, 1, len(ring)), order))[0] for ring in rings]

    def step(sky):
        out = np.zeros_like(sky)
        for ring, basis in zip(rings, bases, strict=True):
            out[:, ring] = sky[:, ring] - sky[:, ring] @ basis @ basis.T
        return out

    return step


def harmonic(gain):
    def step(sky):
        alm = hp.map2alm(sky, iter=0)
        return hp.alm2map([hp.almxfl(a, gain(np.arange(3 * NSIDE))) for a in alm], NSIDE)

    return step


def to_nested(sky):
    return hp.reorder(sky, r2n=True)


def to_ring(sky):
    return hp.reorder(sky, n2r=True)


def complaints(checkup):
    return {finding.name: finding.severity for finding in checkup.findings if not finding.ok}


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize(
    "make",
    [
        lambda pixels: Identity(),
        lambda pixels: Each(polynomial(0, pixels)),
        lambda pixels: Each(polynomial(12, pixels)),
        lambda pixels: Each(harmonic(lambda ell: ell > 55)),
        lambda pixels: Each(harmonic(lambda ell: np.exp(-((ell / 12) ** 2)))),
        lambda pixels: Each(lambda sky: sky + 0.05 * sky[0]),
    ],
    ids=["identity", "mean", "order 12", "high pass", "wide beam", "leakage"],
)
def test_honest_filters_pass_without_a_warning(make, mask):
    checkup = check_observer(make(MASKS[mask]), NSIDE, MASKS[mask])
    assert checkup.passed and not complaints(checkup), checkup.describe()


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize(
    ("mistake", "name", "cure"),
    [
        (to_nested, "ordering", "output is NESTED"),
        (to_ring, "ordering", "read as NESTED"),
        (lambda sky: sky * [[1], [1], [-1]], "signs", "COSMO"),
        (lambda sky: 1e-6 * sky, "units", "1e-06"),
        (lambda sky: 1e3 * sky, "units", "μK"),
        (lambda sky: sky + 0.1, "zero", "offsets"),
        (lambda sky: sky + RNG.normal(0, 10, sky.shape), "deterministic", "noise"),
        (lambda sky: np.where(abs(sky) > 3 * sky.std(), 0, sky), "linear", "cuts"),
        (lambda sky: np.clip(sky, -500, 500), "linear", "cuts"),
        (lambda sky: 0 * sky, "coverage", "nothing comes back"),
        (lambda sky: np.nan * sky, "finite", "NaN"),
    ],
)
def test_mistakes_after_a_filter_are_errors(mistake, name, cure, mask):
    steps = [polynomial(5, MASKS[mask]), mistake]
    observer = Each(*(steps[::-1] if mistake is to_ring else steps))
    checkup = check_observer(observer, NSIDE, MASKS[mask])
    assert not checkup.passed and complaints(checkup).get(name) == "error", checkup.describe()
    assert cure in next(line for line in checkup.describe().splitlines() if f" {name}: " in line)


@pytest.mark.parametrize(
    ("scan", "mask", "severity"),
    [("patch", "patch", "error"), ("patch", "full", "warning"), ("full", "full", "warning")],
)
def test_a_pipeline_that_is_nested_throughout_is_noticed(scan, mask, severity):
    checkup = check_observer(
        Each(to_ring, polynomial(5, MASKS[scan]), to_nested), NSIDE, MASKS[mask]
    )
    assert complaints(checkup).get("ordering") == severity, checkup.describe()


def test_a_mask_wider_than_the_scan_only_warns():
    checkup = check_observer(Each(polynomial(3, MASKS["patch"])), NSIDE, MASKS["full"])
    assert checkup.passed and complaints(checkup) == {"coverage": "warning"}


def test_an_nside_with_no_nested_numbers_can_be_checked():
    assert not complaints(check_observer(Identity(), 12, all_pixels(12)))


def test_the_time_is_split_into_calls_and_maps(monkeypatch):
    class Slow(Identity):
        clock = 0.0

        def observe(self, skies, pixels):
            Slow.clock += 30 + 2 * len(skies.names)
            return super().observe(skies, pixels)

        @staticmethod
        def perf_counter():
            return Slow.clock

    monkeypatch.setattr(check, "time", Slow)
    checkup = check_observer(Slow(), NSIDE, MASKS["patch"])
    assert (checkup.seconds_per_call, checkup.seconds_per_map) == (30, 2)
