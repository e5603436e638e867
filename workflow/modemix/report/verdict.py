"""Which matrix is good to what accuracy, in plain words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from modemix.report.summary import NAMES
from modemix.spectra import SPECTRA, Array
from modemix.transfer.average import DEVIATIONS
from modemix.transfer.validation import compare

#: How often a right matrix may fail a test by chance.
FALSE_ALARMS = 0.01
# A difference below this is of no consequence, however significant.
_NEGLIGIBLE = 0.005


@dataclass(frozen=True)
class Verdict:
    matrix: str
    test: str
    good: bool
    text: str


def threshold(bandpowers: int) -> float:
    """The pull that none of so many should exceed. It is Student's: errors have few groups."""
    return -float(stdtrit(DEVIATIONS, FALSE_ALARMS / 2 / bandpowers))


def _judge(found: list[tuple[Array, Array, Array]], ell: Array) -> tuple[bool, str]:
    """From the ratios, errors and pulls of each pair of bands."""
    ratio, error, pull = np.array(found).swapaxes(0, 1)
    # Cross-spectra can be zero, so only their pulls mean anything.
    offset = np.abs(ratio[:, :3] - 1)
    wrong = np.abs(pull) > threshold(pull.size)
    wrong[:, :3] &= offset > _NEGLIGIBLE
    if not wrong.any():
        first, rest = (
            np.nanmedian(error[:, :3, part])
            for part in (slice(1), slice(min(1, len(ell) - 1), None))
        )
        return True, (
            f"Agrees within the errors in all six spectra. For TT, EE and BB the test is good to "
            f"{first:.1%} in the first bin, and typically {rest:.1%} above it."
        )
    faults = []
    for s in np.flatnonzero(wrong.any(axis=(0, 2))):
        where = ell[wrong[:, s].any(axis=0)]
        size = (
            f"{offset[:, s][wrong[:, s]].max():.0%}"
            if s < 3
            else f"{np.abs(pull[:, s][wrong[:, s]]).max():.0f}σ"
        )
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
                compare(p["simulated"], p["predicted"][kind])
                for p in pairs.values()
                if kind in p["predicted"]
            ]
            if compared:
                found.append(Verdict(name, test, *_judge(compared, ell)))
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
        "more interp.nodes, a longer buffer, or matrices: [full]."
    )
