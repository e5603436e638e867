"""Pictures of the sky: the mask, the hits, and one sky before and after re-observation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from modemix.drawing.figure import new_figure
from modemix.drawing.typeset import literal
from modemix.grids import Grid
from modemix.grids.pixels import rows_in
from modemix.spectra import Array

_WIDTH, _MARGIN = 420, 3
_AXES = {"equatorial": ("RA", "Dec"), "galactic": ("l", "b"), "ecliptic": ("λ", "β")}


@dataclass(frozen=True)
class Pictures:
    """Maps on the mask's `pixels`."""

    grid: Grid
    frame: str
    pixels: Array
    weights: Array  #: (2, pixels), for temperature and polarization
    #: The weight of the data in each pixel, if it is known.
    hits: Array | None = None
    #: One sky's I and Q in μK, before and after re-observation, (2, pixels, 2), if there is one.
    sky: Array | None = None
    through: str = ""  #: what that sky passed through


class _Canvas:
    """Longitude and latitude around the mask, with longitude rising to the left."""

    def __init__(self, pictures: Pictures) -> None:
        x, y, z = pictures.grid.directions(pictures.pixels).T
        longitude, latitude = np.degrees([np.arctan2(y, x), np.arcsin(np.clip(z, -1, 1))])
        # The picture is cut where the mask has its widest gap.
        ordered = np.unique(np.round(longitude % 360, 3))
        gaps = np.diff(ordered, append=ordered[0] + 360)
        low = ordered[(gaps.argmax() + 1) % len(gaps)] - _MARGIN
        high = low + min(360 - gaps.max() + 2 * _MARGIN, 360)
        bottom, top = max(latitude.min() - _MARGIN, -90), min(latitude.max() + _MARGIN, 90)
        self._extent, self._labels = (high, low, bottom, top), _AXES[pictures.frame]
        self._aspect = 1 / max(np.cos(np.radians(bottom + top) / 2), 0.3)
        self.shape = (top - bottom) * self._aspect / (high - low)
        phi, theta = np.radians(
            np.meshgrid(
                np.linspace(high, low, _WIDTH),
                np.linspace(bottom, top, int(np.clip(_WIDTH * self.shape, 50, 2 * _WIDTH))),
            )
        )
        directions = np.array(
            [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), np.sin(theta)]
        )
        found = pictures.grid.pixels_at(directions.reshape(3, -1).T)
        self._rows = rows_in(pictures.pixels, found).reshape(phi.shape)

    def figure(self, rows: int, columns: int) -> tuple[Figure, Array]:
        height = np.clip(3 * self.shape, 1, 4.5) + 0.9
        figure = new_figure(4.1 * max(columns, 1.4), rows * height)
        return figure, figure.subplots(rows, columns, squeeze=False)

    def show(self, axis: Axes, values: Array, title: str, **style: Any) -> None:
        image = np.where(self._rows >= 0, values[self._rows], np.nan)
        place: dict[str, Any] = {"extent": self._extent, "aspect": self._aspect, "origin": "lower"}
        axis.figure.colorbar(
            axis.imshow(image, interpolation="nearest", **place, **style), shrink=0.8
        )
        axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value % 360:g}"))
        across, up = self._labels
        axis.set(title=literal(title), xlabel=f"{across} (°)", ylabel=f"{up} (°)", facecolor="0.9")


def mask_and_hits(pictures: Pictures) -> Figure:
    """The mask's weight, and the hits: how much data each of its pixels has."""
    same = np.array_equal(*pictures.weights)
    titles = ["Mask"] if same else ["Temperature mask", "Polarization mask"]
    panels = dict(zip(titles, pictures.weights, strict=False))
    if pictures.hits is not None:
        panels["Hits, over their peak"] = pictures.hits / (pictures.hits.max() or 1)
    canvas = _Canvas(pictures)
    figure, axes = canvas.figure(1, len(panels))
    for axis, (title, values) in zip(axes.flat, panels.items(), strict=True):
        canvas.show(axis, values, title, vmin=0)
    return figure


def reobserved(pictures: Pictures) -> Figure | None:
    """One simulated sky before and after re-observation, and what the pipeline took from it."""
    if pictures.sky is None:
        return None
    canvas, (before, after) = _Canvas(pictures), pictures.sky
    figure, axes = canvas.figure(2, 3)
    for row, stokes in enumerate("IQ"):
        peak = np.nanpercentile(np.abs(before[:, row]), 99.5)
        panels = {"before": before, "after": after, "removed": before - after}
        for axis, (title, maps) in zip(axes[row], panels.items(), strict=True):
            style = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
            canvas.show(axis, maps[:, row], f"{stokes} {title} (μK)", **style)
    for axis in axes[0]:
        axis.set_xlabel("")
    figure.suptitle(literal(f"Through {pictures.through}"), y=0.99)
    return figure
