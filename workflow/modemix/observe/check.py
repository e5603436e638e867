"""A first check of an observer: eight skies that show the usual mistakes, and what a map costs."""

import time
from dataclasses import dataclass
from typing import Literal

import ducc0
import numpy as np

from modemix.errors import InputError
from modemix.grids import Grid, takes_nside
from modemix.observe.interface import InRegion, Observer
from modemix.observe.ordering import correlation, order_probe
from modemix.sky.multipoles import Multipoles
from modemix.spectra import Array

#: How many maps the check asks for.
CHECK_MAPS = 8
_RMS = 100.0
#: Each sky as a sum of two fields, fine and smooth, in I, Q and U. "sum" is `_SUM` of the others.
_SKIES = {
    "i": np.array([[1.0, 0, 0], [0, 0, 0]]),
    "q": np.array([[0, 1.0, 0], [0, 0, 0]]),
    "u": np.array([[0, 0, 1.0], [0, 0, 0]]),
    "smooth": np.array([[0, 0, 0], [1.0, 0.5, -0.5]]),
    "zero": np.zeros((2, 3)),
}
_SUM = {"i": 7.0, "q": -3.0, "u": 4.0, "smooth": -5.0}
_SKIES["sum"] = np.sum([factor * _SKIES[name] for name, factor in _SUM.items()], axis=0)
# Departures, as a share of the output. Rounding and iterative mapmakers stay under the first.
_NOTABLE, _HARMFUL = 1e-3, 1e-2


@dataclass(frozen=True)
class Finding:
    """One property. `severity` says how much it matters if it is not `ok`."""

    name: str
    ok: bool
    severity: Literal["error", "warning"]
    text: str


@dataclass(frozen=True)
class Checkup:
    """A call with n maps takes about `seconds_per_call` + n × `seconds_per_map`."""

    findings: list[Finding]
    seconds_per_call: float
    seconds_per_map: float
    #: A sky in I and one in Q, before and after the observer: (2, the mask's pixels, 2).
    picture: Array | None = None

    @property
    def passed(self) -> bool:
        """Whether there is no error. Warnings pass."""
        return all(finding.ok or finding.severity == "warning" for finding in self.findings)

    @property
    def problems(self) -> list[str]:
        """The text of each error and warning."""
        return [finding.text for finding in self.findings if not finding.ok]

    def require_passed(self, receiver: str) -> None:
        """Stop if there is an error."""
        if not self.passed:
            raise InputError(
                f"observer: the first check of receiver {receiver} failed. "
                f"{' '.join(self.problems)} To go on regardless, set check_observer: false."
            )

    def describe(self) -> str:
        """One line for each finding, and one for the time."""
        lines = [f"{'ok' if f.ok else f.severity:8}{f.name}: {f.text}" for f in self.findings]
        cost = f"{self.seconds_per_call:.2g} s per call and {self.seconds_per_map:.2g} s per map."
        return "\n".join([*lines, f"{'':8}time: {cost}"])


@dataclass(frozen=True)
class _Probes:
    """Some of `_SKIES`."""

    grid: Grid
    fields: Array
    kinds: list[str]

    @property
    def names(self) -> list[str]:
        return [f"check-{kind}" for kind in self.kinds]

    def render(self, pixels: Array, which: slice) -> Array:
        recipe = np.array([_SKIES[kind] for kind in self.kinds[which]], dtype=np.float32)
        mixed = self.fields[:, pixels].T @ recipe.transpose(1, 2, 0).reshape(2, -1)
        return mixed.reshape(len(pixels), 3, -1)


@takes_nside
def check_observer(
    observer: Observer, grid: Grid, pixels: Array, region: Array | None = None
) -> Checkup:
    """Pass eight skies through `observer` in three calls, and judge them on the mask's `pixels`.

    With a `region`, the sky that is observed twice is zero outside it the second time.
    """
    length = grid.band_limit + 1
    fields = np.array([_field(grid, 2 * length // 3, 1), _field(grid, max(length // 6, 3), 2)])
    probe = order_probe(grid, pixels)
    wanted = np.union1d(pixels, probe.pixels)

    def observe(*kinds: str, within: Array | None = None) -> tuple[Array, float]:
        start, skies = time.perf_counter(), _Probes(grid, fields, list(kinds))
        maps = observer.observe(skies if within is None else InRegion(skies, within), wanted)
        return np.moveaxis(maps, 2, 0), time.perf_counter() - start

    # The first call pays for imports and loading, as it does in every job.
    (_, first), (batch, many) = observe("smooth", within=region), observe(*_SKIES)
    again, one = observe("sum", within=region)
    per_map = (many - one) / (len(_SKIES) - 1)
    per_map = min(per_map, one) if per_map > 0 else many / len(_SKIES)

    whole = dict(zip(_SKIES, batch, strict=True))
    rows = np.searchsorted(wanted, pixels)
    out = {kind: maps[rows].astype(np.float64) for kind, maps in whole.items()}
    findings = _judge(out, again[0][rows], fields[0, pixels], has_region=region is not None)
    fault = probe.fault(wanted, fields[0], whole["i"][:, 0])
    sign = fault or probe.doubt(wanted, fields[1], whole["smooth"][:, 0])
    text = f"{sign}. {probe.cure}" if sign else probe.passed
    findings.insert(
        0, Finding("ordering", not sign, "warning" if sign and not fault else "error", text)
    )
    picture = [fields[[0, 0]][:, pixels].T, np.column_stack([out["i"][:, 0], out["q"][:, 1]])]
    return Checkup(findings, max(first - per_map, 0), per_map, np.array(picture, dtype=np.float32))


def _field(grid: Grid, lmax: int, seed: int) -> Array:
    """A Gaussian map with equal power at each ℓ, so that some of it outlives any filter."""
    ell = Multipoles(0, lmax + 1).ell
    alm = np.random.default_rng(seed).normal(size=(len(ell), 2)) @ [1, 1j]
    alm *= (ell >= 2) / np.sqrt(2 * ell + 1)
    field = ducc0.sht.synthesis(alm=alm[None], lmax=lmax, spin=0, **grid.ring_geometry)[0]
    return (field * (_RMS / field.std())).astype(np.float32)


def _judge(out: dict[str, Array], again: Array, sky: Array, *, has_region: bool) -> list[Finding]:
    if not all(np.isfinite(maps).all() for maps in (*out.values(), again)):
        text = "the maps hold NaN or infinite values. Set unobserved pixels to 0."
        return [Finding("finite", False, "error", text)]
    seen = out["sum"].any(axis=1)
    if not seen.any():
        text = "nothing comes back inside the mask. Put the mask on the scan, in the same frame."
        return [Finding("coverage", False, "error", text)]
    text = f"{seen.mean():.0%} of the mask is observed."
    if not (covered := bool(seen.mean() > 0.9)):
        text += " The rest counts as lost power. Fit the mask to the scan."
    expected = sum(factor * out[kind] for kind, factor in _SUM.items())
    # Each of the skies i, q and u in its own Stokes parameter.
    own = {kind.upper(): out[kind][seen, row] for row, kind in enumerate("iqu")}
    return [
        Finding("coverage", covered, "warning", text),
        _departure(
            "deterministic",
            _share(again - out["sum"], out["sum"]),
            f"the same sky, observed twice,{' once within its region,' * has_region} differs by",
            "Widen observer.region to all that the pipeline reads, or remove it. " * has_region
            + "Turn off noise and random draws, and keep nothing from one map to the next.",
        ),
        _departure(
            "zero",
            _share(out["zero"], out["smooth"]),
            "an empty sky comes back with",
            "Turn off noise, offsets and other signals. If the pipeline takes a fixed template off "
            "every map, set subtract_empty: true for its observer.",
            # The input of a single ℓ is far fainter than these skies.
            strictness=1e3,
        ),
        _departure(
            "linear",
            _share(out["sum"] - expected, out["sum"]),
            "a sum of skies departs from the sum of their maps by",
            "Fix all cuts, flags and weights in advance, so that none depends on the signal.",
        ),
        _signs(own, sky[seen]),
        _units(own, sky[seen]),
    ]


def _share(part: Array, whole: Array) -> float:
    return float(np.linalg.norm(part) / max(float(np.linalg.norm(whole)), 1e-100))


def _departure(name: str, share: float, what: str, cure: str, strictness: float = 1) -> Finding:
    ok, harmful = share * strictness <= _NOTABLE, share * strictness > _HARMFUL
    text = f"{what} {share:.1g} of a map's rms." + ("" if ok else f" {cure}")
    return Finding(name, ok, "error" if ok or harmful else "warning", text)


def _signs(own: dict[str, Array], sky: Array) -> Finding:
    """A filter takes modes away, so what it leaves correlates positively with its input."""
    likeness = {stokes: correlation(maps, sky) for stokes, maps in own.items()}
    values = ", ".join(f"{stokes} {value:+.2f}" for stokes, value in likeness.items())
    text = f"output correlates with input as {values}."
    chance = min(max(0.05, 2 / len(sky) ** 0.5), 0.5)
    flipped = [stokes for stokes, value in likeness.items() if value < -chance]
    if flipped == ["U"]:
        cure = "U is flipped. Take and return COSMO polarization, not IAU."
        return Finding("signs", False, "error", f"{text} {cure}")
    if flipped:
        cure = f"The sign of {' and '.join(flipped)} is flipped. Check gains and detector angles."
        return Finding("signs", False, "error", f"{text} {cure}")
    if lost := [stokes for stokes, value in likeness.items() if value < 0.05]:
        cure = f"Little is left of {' and '.join(lost)}. Check the frame and the order I, Q, U."
        return Finding("signs", False, "warning", f"{text} {cure}")
    return Finding("signs", True, "error", text)


def _units(own: dict[str, Array], sky: Array) -> Finding:
    """|out|² / (out · in) is 1 for a projection, however much it removes."""
    likeness = {stokes: abs(correlation(maps, sky)) for stokes, maps in own.items()}
    gains = [_share(own[s], sky) / value for s, value in likeness.items() if value >= 0.05]
    if not gains:
        text = "too little of the input comes back to tell. Compare a map with its input by eye."
        return Finding("units", False, "warning", text)
    gain = max(gains, key=lambda value: abs(np.log(value)))
    text, decades = f"what passes the filter is multiplied by {gain:.2g}.", abs(np.log10(gain))
    if decades < 0.7:
        return Finding("units", True, "error", text)
    cure = "Return maps in the units of the input, μK, and not K or mK."
    return Finding("units", False, "error" if decades > 2 else "warning", f"{text} {cure}")
