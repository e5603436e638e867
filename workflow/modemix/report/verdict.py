"""Which matrix is good to what accuracy, in plain words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.special import stdtrit

from modemix.spectra import MODE_PAIRS, SPECTRA, Array, ratio_or
from modemix.transfer.columns.average import DEVIATIONS
from modemix.transfer.matrix import NAMES
from modemix.transfer.validation import compare, difference_of

#: How often a right matrix may fail a test by chance.
FALSE_ALARMS = 0.01
# A difference below this is of no consequence, however significant. A cross-spectrum XY can be
# zero, so its difference is taken over √(XX · YY).
_NEGLIGIBLE = 0.005


@dataclass(frozen=True)
class Verdict:
    matrix: str
    test: str
    good: bool
    text: str


def threshold(bandpowers: int, deviations: int = DEVIATIONS) -> float:
    """The pull that none of so many should exceed. It is Student's: errors have few groups."""
    return -float(stdtrit(deviations, FALSE_ALARMS / 2 / bandpowers))


def _offset(simulated: dict[str, Any], predicted: dict[str, Any]) -> Array:
    found, expected = (np.array(side["value"], dtype=float) for side in (simulated, predicted))
    scale = np.sqrt(np.abs([expected[a] * expected[b] for a, b in MODE_PAIRS]))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.abs(found - expected) / scale


def _judge(found: Sequence[Sequence[Array]], ell: Array, deviations: int) -> tuple[bool, str]:
    """From the ratios, errors, pulls and offsets of each pair of bands."""
    _, error, pull, offset = np.array(found).swapaxes(0, 1)
    wrong = (np.abs(pull) > threshold(pull.size, deviations)) & (offset > _NEGLIGIBLE)
    if not wrong.any():
        first, rest = (
            max(np.nanmedian(error[:, :3, part]), _NEGLIGIBLE)
            for part in (slice(1), slice(min(1, len(ell) - 1), None))
        )
        return True, (
            f"Agrees within the errors in all six spectra. For TT, EE and BB the test is good to "
            f"{first:.1%} in the first bin, and typically {rest:.1%} above it."
        )
    faults = []
    for s in np.flatnonzero(wrong.any(axis=(0, 2))):
        where = ell[wrong[:, s].any(axis=0)]
        size, one, two = f"{offset[:, s][wrong[:, s]].max():.0%}", SPECTRA[s][0], SPECTRA[s][1]
        size += f" of √({one * 2} · {two * 2})" * (one != two)
        span = (
            f"ℓ = {where[0]:g}"
            if len(where) == 1
            else f"{len(where)} bins from ℓ = {where[0]:g} to {where[-1]:g}"
        )
        faults.append(f"{SPECTRA[s]} by up to {size} ({span})")
    return False, f"Off in {'; '.join(faults)}. Elsewhere within the errors."


def verdicts(validation: dict[str, Any]) -> list[Verdict]:
    """For each kind of matrix and test spectrum, over all pairs of bands."""
    found, ell = [], np.array(validation["ell"])
    for kind, name in NAMES.items():
        for test, pairs in validation["tests"].items():
            compared = [
                (*compare(*sides), _offset(*sides))
                for p in pairs.values()
                if (sides := (p["simulated"], p["predicted"].get(kind)))[1]
            ]
            if compared:
                deviations = min(p.get("deviations", DEVIATIONS) for p in pairs.values())
                found.append(Verdict(name, test, *_judge(compared, ell, max(1, deviations))))
    return found


def recommendation(found: list[Verdict]) -> str:
    names = list(dict.fromkeys(verdict.matrix for verdict in found))
    failed = {verdict.matrix for verdict in found if not verdict.good}
    if good := [name for name in names if name not in failed]:
        others = " or ".join(name for name in names if name in failed)
        caution = f" Use {others} only for a sky like those it passes on." * bool(failed)
        return f"{' and '.join(good)} predicted every test sky within the errors.{caution}"
    return (
        "No matrix predicted every test sky within the errors. Heed any warning below, and try "
        "more nodes, a longer buffer, or matrices: [full]."
    )


def against_the_precision(
    validation: dict[str, Any], kind: str, outcome: dict[str, Any], skies: Mapping[str, str]
) -> list[str]:
    """A warning, if test skies are sure that a bin is further off than a precision allows.

    Its rounds see only the columns that they simulate. `skies` has, for some tests, the judged sky
    that they are drawn from.
    """
    found = []
    for (test, sky), (pair, told) in product(skies.items(), outcome["pairs"].items()):
        if "scatter" in told:
            own = validation["tests"][test][pair]
            difference, error = difference_of(own["simulated"], own["predicted"][kind])
            chance = error * threshold(error.size * len(skies), max(1, own["deviations"]))
            scatter = np.array([told["scatter"][sky][name] for name in SPECTRA])
            sure, off = (ratio_or(0, np.abs(difference) - one, scatter) for one in (chance, 0))
            s, b = np.unravel_index(sure.argmax(), sure.shape)
            where = f"{off[s, b]:.2g}σ in {SPECTRA[s]} of {pair} at ℓ = {validation['ell'][b]:g}"
            found.append((sure[s, b], f"those of {test} find {NAMES[kind]} off by {where}"))
    if not found or max(found)[0] <= 2 * max(outcome["reached"], outcome["asked"] or 0):
        return []
    nodes = "interp: {band_centers: true}, which finds features between the nodes, or "
    return [
        f"precision: the test skies contradict it: {max(found)[1]}. "
        f"Try {nodes * (kind == 'interp')}a longer buffer."
    ]
