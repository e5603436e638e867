"""What `measure` returns."""

from collections.abc import Mapping
from typing import Any

from modemix.experiment.shared import Shared
from modemix.transfer.matrix import NAMES, TransferMatrix


class Matrices(dict[str, dict[str, TransferMatrix]]):
    """A dict of `TransferMatrix` by pair of bands and by kind, as in `["150x150"]["binned"]`.

    Get it from `measure`. It also keeps the rest of what was re-observed, for `analyze`, and can
    be pickled.
    """

    def __init__(self, matrices: Mapping[str, dict[str, TransferMatrix]]) -> None:
        super().__init__(matrices)
        self._shared = Shared(self)

    def plot(self) -> Any:
        """Draw the last pair's best matrix. Each `TransferMatrix` can also draw itself.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it.
        """
        *_, kinds = self.values()
        return next(kinds[kind] for kind in reversed(NAMES) if kind in kinds).plot()

    def _repr_html_(self) -> str:
        from modemix.drawing.html import summary

        def shape(matrix: TransferMatrix) -> str:
            return f"6 × {len(matrix.ell_out)} by 6 × {len(matrix.ell_in)}"

        *_, last = self.values()
        table = [["Bands", *last]]
        table += [[pair, *map(shape, kinds.values())] for pair, kinds in self.items()]
        return summary(
            "Transfer matrices, by outputs and inputs:", table, next(iter(last.values())).cautions
        )
