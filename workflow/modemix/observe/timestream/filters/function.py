"""A user's Python function as a filter."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.native.vectors import LANES
from modemix.observe.function import FunctionObserver
from modemix.observe.timestream.filters.stretch import Gathering, Operation, RowStep, Stretch
from modemix.observe.timestream.scans.scan import Block, some_rows
from modemix.spectra import Array

_KEY = "observer.filters"
#: Of the input's rms.
_MOST_DEPARTURE = 1e-4
#: Of the timestreams in one call, unless those of one map are more.
_CALL_BYTES = 64 * 2**20


@contextmanager
def _as_a_filter(arguments: str) -> Iterator[None]:
    """The function is found as an observer's is, but has another key and other arguments."""
    try:
        yield
    except InputError as error:
        text = str(error).replace("observer.function", _KEY).replace(", or use kind: command", "")
        raise InputError(text.replace("(maps, receiver)", arguments)) from error


def _rows_of(stretch: Stretch, rows: Array) -> Block:
    """Read-only, since other detectors and maps are still to use it."""
    flags = np.array([stretch.flags(row) for row in rows])
    block = replace(some_rows(stretch.block, rows), flags=flags, filter_flags=None)
    views: dict[str, Any] = {
        name: one.view() for name, one in vars(block).items() if isinstance(one, np.ndarray)
    }
    for view in views.values():
        view.flags.writeable = False
    return replace(block, **views)


class _Source(FunctionObserver):
    """A function of one argument and so many `more`."""

    def __init__(self, name: str, more: int) -> None:
        super().__init__(name, "")
        self._names = self._names[:more]


class _UsersCode:
    _arguments: str

    def __init__(self, name: str) -> None:
        with _as_a_filter(self._arguments):
            self._name, self._source = name, _Source(name, self._arguments.count(","))
        self.files = self._source.files

    def imported_files(self) -> list[Path]:
        return self._source.imported_files()

    @property
    def _function(self) -> Callable[..., Any]:
        with _as_a_filter(self._arguments):
            return self._source._callable


class UsersGain(_UsersCode):
    """`name(frequency)`: the real or complex gain at some frequencies in Hz, from 0 up."""

    _arguments = "(frequency)"

    def __call__(self, frequency: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            gain = np.asarray(self._function(frequency.copy()))
        if gain.shape not in ((), frequency.shape) or gain.dtype.kind not in "biufc":
            raise InputError(
                f"{_KEY}: {self._name} returned {gain.dtype} of shape {gain.shape}. Return a real "
                f"or complex gain for each frequency, of shape {frequency.shape}."
            )
        gain = np.broadcast_to(gain, frequency.shape)
        if len(bad := np.flatnonzero(~np.isfinite(gain))):
            raise InputError(
                f"{_KEY}: {self._name} returned {gain[bad[0]]} at {frequency[bad[0]]:.3g} Hz. "
                "Return a finite gain at every frequency, 0 Hz included."
            )
        return gain


class UsersFunction(_UsersCode):
    """`name(signal, block)`, with float64 timestreams (maps, detectors, samples) in and out."""

    _arguments = "(signal, block)"

    def __call__(self, signal: Array, block: Block, keeps_flagged: bool = False) -> Array:
        signal = np.array(signal, np.float64, order="C")
        if not keeps_flagged:
            signal[:, block.flags] = 0
        shape, result = signal.shape, np.asarray(self._function(signal, block))
        if result.shape != shape or result.dtype.kind != "f":
            raise InputError(
                f"{_KEY}: {self._name} returned {result.dtype} of shape {result.shape}. Return "
                f"real timestreams of the input's shape, {shape}."
            )
        if not (np.isfinite(result) | (block.flags & (not keeps_flagged))).all():
            raise InputError(
                f"{_KEY}: {self._name} returned values that are NaN or infinite. Check what it "
                "does with a detector or a sweep that is all flagged."
            )
        return result

    def require_linear(self, stretch: Stretch, rows: Array) -> None:
        """Two random timestreams in one call, and a sum of them in another."""
        block, factors = _rows_of(stretch, rows), np.array([70.0, -30.0])
        signal = np.random.default_rng(0).standard_normal((2, *block.flags.shape))
        expected = np.tensordot(factors, self(signal, block), 1)
        off = (self(np.tensordot(factors, signal, 1)[None], block)[0] - expected)[~block.flags]
        if np.linalg.norm(off) > _MOST_DEPARTURE * np.linalg.norm(factors) * np.sqrt(len(off)):
            raise InputError(
                f"{_KEY}: {self._name} is not linear: a sum of timestreams does not give the sum "
                "of their results. Fix its cuts, weights and modes in advance, and filter each "
                "map by itself."
            )


class OnOneDetector(RowStep):
    def __init__(self, stretch: Stretch, chosen: Array, function: UsersFunction) -> None:
        super().__init__(stretch, chosen)
        self._function = function

    def on_row(self, row: int) -> Operation:
        block = _rows_of(self.stretch, np.array([row]))

        def call(signal: Array, tiles: slice) -> None:
            for tile in signal:
                tile.T[:] = self._function(tile.T[:, None], block, self.stretch.keeps_flagged)[:, 0]

        return call


class OnAllDetectors(Gathering):
    def __init__(self, stretch: Stretch, chosen: Array, function: UsersFunction) -> None:
        super().__init__(stretch, chosen)
        self._function, self._place = function, np.cumsum(chosen) - 1
        self.held = int(chosen.sum())

    def begin(self, tiles: int) -> None:
        self._signals = np.zeros((tiles, LANES, self.held, self.stretch.length), np.float32)

    def collect(self, row: int) -> Operation:
        own = self._signals[:, :, self._place[row]].transpose(0, 2, 1)
        return lambda signal, tiles: np.copyto(own[tiles], signal)

    def finish(self) -> None:
        if not self.held:
            return
        block = _rows_of(self.stretch, np.flatnonzero(self.chosen))
        maps = self._signals.reshape(-1, *block.flags.shape)
        step = max(1, _CALL_BYTES // (8 * block.flags.size))
        for first in range(0, len(maps), step):
            some = maps[first : first + step]
            some[:] = self._function(some, block, self.stretch.keeps_flagged)

    def on_row(self, row: int) -> Operation:
        own = self._signals[:, :, self._place[row]].transpose(0, 2, 1)
        return lambda signal, tiles: np.copyto(signal, own[tiles])
