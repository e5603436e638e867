"""Files that version 0.1.0 took for something else. Work that it made from them is not used."""

from pathlib import Path
from typing import Any

import numpy as np

from modemix.files.tables import sources
from modemix.files.tables.beam_labels import POLARIZATION, TEMPERATURE, beam_label
from modemix.files.tables.beam_table import read_beam_table
from modemix.files.tables.beams import read_beam
from modemix.files.tables.theory import read_theory
from modemix.spectra import LMIN


def beam_is_read_anew(path: str | Path, lmax: int, **settings: Any) -> bool:
    """It took no root, and for polarization any next column within 20% of the first."""
    table = read_beam_table(path)
    roles = {index: beam_label(name).role for index, name in table.names.items()}
    values = table.values[(table.ell >= LMIN) & (table.ell <= lmax)].T
    first = min(roles, key=lambda i: (roles[i] != TEMPERATURE, roles[i] == POLARIZATION))
    second = min(roles, key=lambda i: (roles[i] != POLARIZATION, i == first))
    if roles[second] != POLARIZATION and not abs(values[second, 0] / values[first, 0] - 1) < 0.2:
        second = first
    return not np.array_equal(read_beam(path, lmax, **settings)[:, LMIN:], values[[first, second]])


def theory_is_read_anew(path: str | Path, **settings: Any) -> bool:
    """Without TT, it took whatever stood under CAMB's header for D_ℓ."""
    if settings.get("quantity") or sources.read_source(path).kind != sources.CAMB:
        return False
    cl = read_theory(path, **settings)
    if cl[0].any():
        return False
    as_dl = read_theory(path, **settings | {"quantity": "dl", "units": "uK2"})
    ratios = cl[as_dl != 0] / as_dl[as_dl != 0]
    return not np.allclose(ratios, ratios[:1], atol=0)
