"""The grids that maps lie on, HEALPix and CAR, behind the one interface `Grid`."""

from modemix.grids.car import Car
from modemix.grids.grid import Grid
from modemix.grids.healpix import Healpix, as_grid, takes_nside

__all__ = ["Car", "Grid", "Healpix", "as_grid", "takes_nside"]
