"""A map on either grid, from its header alone."""

from pathlib import Path
from typing import TypeAlias

from modemix.files.fits import find_data
from modemix.files.maps.car import CarImage, car_image, is_projected
from modemix.files.maps.healpix import PixelTable, pixel_table

StoredMap: TypeAlias = PixelTable | CarImage


def open_map(path: str | Path) -> StoredMap:
    """The first table or image of a file, if it is a HEALPix or a CAR map within the limits."""
    extension = find_data(path)
    return car_image(extension) if is_projected(extension) else pixel_table(extension)
