"""The settings that say what a map file holds, where its header does not, or is wrong."""

from pathlib import Path
from typing import Any

from modemix.files.maps.sky import SkyMap, load_map
from modemix.settings import Section, Whole, added


class MapReading(Section):
    column: Whole | str | list[Whole | str] | None = added(None)
    """One column for T, two for Q and U, or three for all: by name, by an extension's name, or by
    number from 1. By default their names decide.
    """
    ordering: str | None = added(None)
    """`ring` or `nested`, in place of the header's."""
    convention: str | None = added(None)
    """`cosmo` or `iau`, which differ in the sign of U, in place of the header's."""
    units: str | None = added(None)
    """`K`, `mK` or `uK`, in place of the header's. A split may also be in `uK_RJ` or `MJy/sr`."""
    frame: str | None = added(None)
    """`equatorial`, `galactic` or `ecliptic`, in place of the header's."""

    def reading(self, defaults: "MapReading | None" = None) -> dict[str, Any]:
        """The settings that are given here, or else in `defaults`."""
        given = {key: getattr(self, key) for key in MapReading.model_fields}
        own = {key: value for key, value in given.items() if value is not None}
        return (defaults.reading() if defaults else {}) | own

    def load(self, path: str | Path, **role: Any) -> SkyMap:
        """The map in the file's own units: `units` is for `SkyMap.in_microkelvin`."""
        options = {key: value for key, value in self.reading().items() if key != "units"}
        return load_map(path, **role, **options)
