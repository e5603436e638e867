"""Fields that hold a large covariance in blocks, and become dense arrays when they are read."""

from dataclasses import MISSING, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.spectra import Array


@dataclass(frozen=True, eq=False)
class InBlocks:
    """Stands for the dense array between the first `count` slots, without its `skipped` rows."""

    blocks: BinBlocks
    count: int
    skipped: int = 0

    @cached_property
    def dense(self) -> Array:
        return self.blocks.dense(np.arange(self.count))[self.skipped * self.blocks.bins :]


class OnRequest:
    """A dataclass's field that may be given `InBlocks`. It can be `optional`, with None."""

    def __init__(self, *, optional: bool = False) -> None:
        self._optional = optional

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return None if self._optional else MISSING
        given = vars(instance)[self._name]
        return given.dense if isinstance(given, InBlocks) else given

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value
