"""The settings that say what a map file holds, where its header does not, or is wrong."""

from pathlib import Path
from typing import Any

from modemix.files.maps.sky import SkyMap, load_map
from modemix.settings import Section, Whole, added


class MapReading(Section):
    column: Whole | str | list[Whole | str] | None = added(None)
    ordering: str | None = added(None)
    convention: str | None = added(None)
    units: str | None = added(None)
    frame: str | None = added(None)

    def reading(self, defaults: "MapReading | None" = None) -> dict[str, Any]:
        """The settings that are given here, or else in `defaults`."""
        given = {key: getattr(self, key) for key in MapReading.model_fields}
        own = {key: value for key, value in given.items() if value is not None}
        return (defaults.reading() if defaults else {}) | own

    def load(self, path: str | Path, **role: Any) -> SkyMap:
        """The map in the file's own units: `units` is for `SkyMap.in_microkelvin`."""
        options = {key: value for key, value in self.reading().items() if key != "units"}
        return load_map(path, **role, **options)
