"""The figure that everything is drawn on. It needs no pyplot and no screen."""

from io import BytesIO
from typing import Any

from matplotlib.figure import Figure


class _Figure(Figure):
    """Its margins are fixed, in inches. Measuring every label takes longer than the drawing."""

    def add_gridspec(self, nrows: int = 1, ncols: int = 1, **options: Any) -> Any:
        (width, height), crowded = self.get_size_inches(), ncols > 3
        left, right, bottom, top = 0.85, 0.2 + 0.25 * (not crowded), 0.55, 0.4 + 0.2 * (nrows > 1)
        across, down = (0.45, 0.2) if crowded else (0.85, 0.55 if nrows > 1 else 0)
        wide = (width - left - right - across * (ncols - 1)) / ncols
        high = (height - bottom - top - down * (nrows - 1)) / nrows
        margins = {"left": left / width, "right": 1 - right / width, "wspace": across / wide}
        margins |= {"bottom": bottom / height, "top": 1 - top / height, "hspace": down / high}
        return super().add_gridspec(nrows, ncols, **margins | options)

    def _repr_png_(self) -> bytes:
        """A notebook shows it even if pyplot was never imported."""
        self.savefig(png := BytesIO(), format="png")
        return png.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height))
