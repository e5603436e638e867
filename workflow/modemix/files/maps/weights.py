"""A receiver's weights in each pixel, as mapmakers write them."""

import re
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.maps.any_map import open_map
from modemix.files.maps.matching import require_grid
from modemix.files.maps.sentinels import unseen_weights
from modemix.grids import Grid, takes_nside
from modemix.spectra import Array

#: What a file can hold, and how many maps that is.
QUANTITIES = {"hits": (1,), "weights": (3, 6, 9), "invcov": (1, 3, 6, 9), "cov": (1, 3, 6, 9)}
_IN_NAMES = {
    "invcov": r"inv(erse)?[_-]?(cov|var)|ivar",
    "cov": r"(?<![a-z])(cov(ariance)?|var(iance)?)(?![a-z])",
    "weights": r"weights?(?![a-z])",
    "hits": r"hits?(?![a-z])",
}
_TRIANGLE = ["II", "IQ", "IU", "QQ", "QU", "UU"]
# Below this ratio of its eigenvalues, a covariance is that of a pixel with no data.
_RCOND = 1e-12


def quantity_in_name(path: str | Path) -> str | None:
    named = [key for key, word in _IN_NAMES.items() if re.search(word, Path(path).name.lower())]
    named = [key for key in named if key != "cov" or "invcov" not in named]
    return named[0] if len(named) == 1 else None


def _quantity(path: str | Path, count: int, setting: str | None) -> str:
    quantity = setting or quantity_in_name(path)
    if quantity is None:
        raise InputError(
            f"{path}: its name does not say whether it holds weights or their inverse. Write "
            f"weight_map: {{path: ..., quantity: ...}}, with one of {', '.join(QUANTITIES)}."
        )
    if count not in QUANTITIES[quantity]:
        expected = " or ".join(map(str, QUANTITIES[quantity]))
        raise InputError(
            f"{path}: it has {count} maps, and {quantity} would have {expected}. Set the weight "
            "map's quantity, or give another file."
        )
    return quantity


def _as_matrices(maps: Array, names: list[str]) -> Array:
    """From one map, a diagonal, an upper triangle or all nine, to (pixels, 3, 3)."""
    if len(maps) in (1, 3):
        return maps.T[:, :, None] * np.eye(3)
    if len(maps) == 9:
        return maps.T.reshape(-1, 3, 3)
    labels = [
        re.sub(r"_?(COV|INVCOV|WEIGHTS?)_?", "", name.upper()).replace("T", "I") for name in names
    ]
    if sorted(labels) == _TRIANGLE:
        maps = maps[[labels.index(name) for name in _TRIANGLE]]
    return maps[[0, 1, 2, 1, 3, 4, 2, 4, 5]].T.reshape(-1, 3, 3)


@takes_nside
def read_weight_map(
    path: str | Path,
    grid: Grid,
    pixels: Array,
    *,
    quantity: str | None = None,
    ordering: str | None = None,
    convention: str | None = None,
) -> tuple[Array, bool]:
    """The weights of I, Q and U on some `pixels`, (pixels, 3, 3), and whether they are hits."""
    table = open_map(path)
    require_grid(path, table.grid, grid, "Give the weights of the maps themselves.")
    quantity = _quantity(path, len(table.columns), quantity)
    maps = table.read_and_count(list(table.columns), table.ordering(ordering), unseen_weights)[0]
    matrices = _as_matrices(np.nan_to_num(maps[:, pixels], posinf=0), list(table.columns.values()))
    if (convention or table.extension.text("POLCCONV")).lower() == "iau":
        matrices = matrices * np.outer([1, 1, -1], [1, 1, -1])
    values = np.linalg.eigvalsh(matrices)
    if (values[:, 0] < -1e-4 * np.abs(values).max(axis=1)).any() or not matrices.any():
        raise InputError(
            f"{path}: inside the mask its {quantity} are negative, or zero throughout. Six maps "
            f"must be in the order {' '.join(_TRIANGLE)}."
        )
    if quantity == "cov":
        matrices = np.linalg.pinv(matrices, _RCOND, hermitian=True)
    return matrices, quantity == "hits"
