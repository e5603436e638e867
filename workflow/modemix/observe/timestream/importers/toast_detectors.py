"""Which of a TOAST observation's detectors make one receiver."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from modemix.errors import InputError

# The centres of one band's detectors scatter by a few per cent. Two bands are further apart.
_ONE_BAND = 0.1


def _column(observation: Any, names: list[str], key: str) -> list[Any]:
    """Of the focal plane's table, for some detectors. It is empty if there is no such column."""
    table = observation.telescope.focalplane.detector_data
    if key not in table.colnames:
        return []
    column = table[key]
    values = column.to("GHz").value if getattr(column, "unit", None) else column
    by_name = dict(zip(table["name"], np.asarray(values).tolist(), strict=True))
    return [one.decode() if isinstance(one := by_name[name], bytes) else one for name in names]


def chosen_detectors(
    observation: Any, names: list[str], band: float | str | None, wanted: str | Sequence[str] | None
) -> list[str]:
    """Those of the `names` that are in a `band` and match a name or pattern that is `wanted`."""
    if wanted is not None:
        patterns = wanted.split(",") if isinstance(wanted, str) else list(wanted)

        def is_wanted(name: str) -> bool:
            # A demodulated detector is chosen by the name of the real one too.
            own = name, name.partition("_")[2] if name.startswith("demod") else name
            return any(one == want or fnmatchcase(one, want) for one in own for want in patterns)

        names = [*filter(is_wanted, names)]
    if band is None or not names:
        return names
    if str(band).replace(".", "", 1).isdecimal() and (
        ghz := _column(observation, names, "bandcenter")
    ):
        return [
            n for n, own in zip(names, ghz, strict=True) if abs(own / float(band) - 1) < _ONE_BAND
        ]
    if labels := _column(observation, names, "band"):
        return [name for name, own in zip(names, labels, strict=True) if str(own) == str(band)]
    raise InputError(
        f"TOAST observation {observation.name}: its focal plane has no column that tells the band "
        f"{band}. Give a frequency in GHz for its bandcenter, or set the option detectors."
    )


class Bands:
    """Those of all the observations so far."""

    def __init__(self) -> None:
        self._centres, self._labels = set[float](), set[str]()

    def require_one(self, observation: Any, names: list[str]) -> None:
        self._centres |= {one for one in _column(observation, names, "bandcenter") if one > 0}
        self._labels |= {*map(str, _column(observation, names, "band"))}
        centres = np.sort([*self._centres])
        groups = np.split(centres, 1 + np.flatnonzero(centres[1:] > (1 + _ONE_BAND) * centres[:-1]))
        found = (
            [f"{np.median(one):.0f}" for one in groups] if len(groups) > 1 else sorted(self._labels)
        )
        if len(found) > 1:
            raise InputError(
                f"TOAST observation {observation.name}: the detectors are of several bands, and a "
                "receiver has one. Import each by itself, with the option band: "
                f"{' or '.join(found)}."
            )
