"""Maps that version 0.2 took for something else. Work that it made from them is not used."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from modemix.files.maps.loader import MapSource
from modemix.files.maps.weights import elements_of, unit_of, weight_columns


def frame_is_read_anew(path: str | Path) -> bool:
    """It knew a frame only from COORDSYS."""
    tables = [one for one in MapSource(path).tables if one.extension.is_table]
    return any(not one.extension.text("COORDSYS") and one.frame for one in tables)


def weights_are_read_anew(files: Mapping[Path, Mapping[str, Any]]) -> bool:
    """Of one band's files, with their settings.

    It passed over their units and all but POLCCONV, and took three maps for the diagonal.
    """
    units = set()
    for path, settings in files.items():
        source = MapSource(path)
        columns = weight_columns(source, settings.get("column"), settings.get("quantity"))
        units.add(unit_of(path, columns, settings.get("units")))
        is_stated = settings.get("convention") or columns[0].table.extension.text("POLCCONV")
        if len(columns) > 3 and not is_stated and source.is_iau(columns, None):
            return True
        if len(columns) == 3 and elements_of(columns) != [(0, 0), (1, 1), (2, 2)]:
            return True
    return len(units - {None}) > 1
