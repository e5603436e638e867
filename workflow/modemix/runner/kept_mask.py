"""The file that holds a large mask, with its a_ℓm and kernels, for all the jobs of a run."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from modemix.estimate.linear import Operator
from modemix.runner.store import Stored, write_arrays
from modemix.spectra import Array

MASK_PATH = "work/masks/{fingerprint}/mask.npz"


def write_mask(path: Path, named: Mapping[str, Array | Operator]) -> None:
    """An operator is its distinct blocks, and the place of each: (6, 6), with −1 for zeros."""

    def arrays() -> Iterator[tuple[str, Array]]:
        for name, value in named.items():
            if not isinstance(value, Operator):
                yield name, value
                continue
            distinct, places = value.distinct_blocks()
            yield f"{name}/places", places
            yield from ((f"{name}/{index}", block) for index, block in enumerate(distinct))

    write_arrays(path, arrays())


def read_mask(path: Path, name: str) -> Any:
    """One of those, or None if it or the whole file is not there."""
    if not path.exists():
        return None
    stored = Stored(path, shared=True)
    if (places := stored.get(f"{name}/places")) is None:
        return stored.get(name)
    distinct = [stored[f"{name}/{index}"] for index in range(np.max(places) + 1)]
    return Operator.from_distinct(distinct, places)
