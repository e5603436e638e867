"""The config's `geometry`: a CAR grid, from a map's header or from a resolution and a patch."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_serializer, model_validator

from modemix.config.parts import keys_of
from modemix.errors import InputError
from modemix.files.maps.car import CarImage, grid_in, header_of
from modemix.files.maps.loader import MapSource
from modemix.grids import Car
from modemix.grids.car import SLACK
from modemix.settings import Declinations, KeyProblem, Number, Section, locate

# Masks and coverages are held for the whole sphere, as on HEALPix. This allows pixels of 1′.
_MOST_PIXELS = 2**28


class Geometry(Section):
    """A CAR grid with no file, cut from pixell's grid of that resolution."""

    resolution: Annotated[Number, Field(ge=0.1, le=900)] | None = None
    """The side of a pixel in arcminutes. It must divide 180°."""
    ra: tuple[Number, Number] = (-180.0, 180.0)
    """The map holds the pixels whose centres lie east of the first limit and up to the second. By
    default it holds all.
    """
    dec: Declinations = (-90.0, 90.0)
    """The same for the declination."""
    rings: Literal["fejer", "cc"] = "fejer"
    """Fejér's rings start half a step from the poles, and Clenshaw–Curtis rings include them."""
    header: dict[str, int | float | str] | None = None
    """In place of the other keys: the FITS cards `NAXIS1`, `CTYPE1`, `CDELT1`, `CRPIX1` and
    `CRVAL1`, and those of axis 2. A matrix records its geometry in this form.
    """

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.header and (others := sorted(self.model_fields_set - {"header"})):
            raise KeyProblem(others[0], "a header is given too. Keep one of them.")
        if not self.header and not self.resolution:
            raise ValueError("give a CAR map's file, or a resolution in arcminutes.")
        if self.resolution and abs((steps := 10800 / self.resolution) - round(steps)) > SLACK:
            raise KeyProblem(
                "resolution",
                f"{self.resolution:g}′ does not divide 180° evenly. The nearest that does is "
                f"{10800 / round(steps):.10g}.",
            )
        if self.ra[0] == self.ra[1]:
            raise KeyProblem("ra", f"it is {list(self.ra)}. Give two different angles in degrees.")
        try:
            grid = self.grid
        except InputError as error:
            raise ValueError(str(error)) from None
        if min(grid.shape) < 2:
            raise ValueError("the patch is under two pixels wide. Widen it, or lower resolution.")
        if grid.count > _MOST_PIXELS:
            raise ValueError(
                f"pixels of {10800 / grid.steps:.3g}′ are finer than the limit of 1′. Give coarser "
                "maps."
            )
        return self

    @model_serializer(mode="wrap")
    def _one_form(self, dump: Any) -> dict[str, Any]:
        return {
            key: one for key, one in dump(self).items() if (key == "header") == bool(self.header)
        }

    def _from_header(self) -> tuple[Car, str]:
        return grid_in("header", {key.upper(): one for key, one in (self.header or {}).items()})

    @property
    def frame(self) -> str:
        """C, G or E."""
        return self._from_header()[1] if self.header else "C"

    @property
    def grid(self) -> Car:
        if self.header:
            return self._from_header()[0]
        assert self.resolution
        return Car.of_patch(self.resolution, self.ra, self.dec, has_poles=self.rings == "cc")


def settings_of(grid: Any, frame: str | None) -> dict[str, Any]:
    """The `geometry` of a map on this grid."""
    return {"header": header_of(grid, frame or "C")}


def _from_file(value: Any, info: ValidationInfo) -> Any:
    """A file becomes its header, so that no job reads it again."""
    if keys_of(value) == {"path"}:
        (value,) = value.values()
    if not isinstance(value, str):
        return value
    if not Path(path := locate(value, info)).is_file():
        if not (info.context or {}).get("check_files"):
            return {"resolution": 4}
        raise ValueError(f"there is no file {value}. Give a CAR map, from the working folder.")
    try:
        image = MapSource(path).tables[0]
    except InputError as error:
        raise ValueError(str(error)) from None
    if not isinstance(image, CarImage):
        raise ValueError(f"{path} is not a CAR map. For HEALPix, set nside in its place.")
    return settings_of(image.grid, image.frame)


AnyGeometry = Annotated[Geometry | None, BeforeValidator(_from_file)]
