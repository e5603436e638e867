"""Maps in any role: skies, splits, masks, hits and weights."""

from modemix.files.maps.sky import SkyMap, load_map, read_map
from modemix.files.maps.writing import write_map

__all__ = ["SkyMap", "load_map", "read_map", "write_map"]
