"""Pairs of maps that a pipeline took and made: their names, and whether they belong together."""

import string
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from modemix.errors import InputError
from modemix.files.maps.reading import MapReading
from modemix.observe.empty import EMPTY
from modemix.observe.interface import Skies, grid_of
from modemix.observe.kind import Setup
from modemix.observe.returned import read_observed
from modemix.observe.users import Affine
from modemix.spectra import Array

# An output resembles its input at least so much, and half as much as the others do theirs.
_RELATED = 0.1
# A filter can leave very little of a steep spectrum, but not as little as K in place of μK would.
_GAINS = 1 / 300, 30
_IMPURE = 1e-3


def placeholders(pattern: str) -> set[str]:
    """The names in braces. A pattern that cannot be filled in is a `ValueError`."""
    names = {name for _, name, *_ in string.Formatter().parse(pattern) if name is not None}
    if unknown := names - {"mode", "index", "receiver", "split"}:
        raise ValueError(
            f"{{{min(unknown)}}} is unknown. Use {{mode}}, {{index}}, {{receiver}} and {{split}}."
        )
    try:
        path_of(pattern, mode="T", index=0, receiver="", split="")
    except (ValueError, KeyError, IndexError) as error:
        raise ValueError(f"it cannot be filled in ({error}). Write as in {{index:04d}}.") from None
    return names


def path_of(pattern: str, **values: Any) -> Path:
    return Path(pattern.format(**values)).expanduser()


class OutputFiles(Affine, MapReading):
    """A pipeline that has run already. Draw 0 is the files of index `first`."""

    kind: Literal["pairs"] = "pairs"
    output: str
    empty: str | None = None
    first: int = 0

    reads_exports: ClassVar[bool] = True
    file_keys: ClassVar[set[str]] = {"output", "empty"}

    def observer(self, setup: Setup) -> "_Outputs":
        return _Outputs(self, setup)


@dataclass(frozen=True)
class _Outputs:
    kind: OutputFiles
    setup: Setup

    def path(self, name: str) -> Path:
        """Of the map of a sky, which is named as in reference-E-00003."""
        values = {"receiver": self.setup.receiver, "split": self.setup.split}
        if name == EMPTY:
            return path_of(str(self.kind.empty), **values)
        _, mode, index = name.split("-")
        return path_of(self.kind.output, mode=mode, index=self.kind.first + int(index), **values)

    def observe(self, skies: Skies, pixels: Array) -> Array:
        options: dict[str, Any] = {"frame": self.setup.frame, "reading": self.kind}
        maps = [
            read_observed(self.path(name), grid_of(skies), pixels, blank=name == EMPTY, **options)
            for name in skies.names
        ]
        return np.stack(maps, axis=2, dtype=np.float32)


def require_pure(name: object, mode: str, sky: Array, power: Array) -> None:
    """Of an input (pixels, 3) whose pseudo-spectra sum to `power` in T, E and B."""
    temperature, polarization = np.linalg.norm(sky[:, 0]), np.linalg.norm(sky[:, 1:])
    own, other = (temperature, polarization) if mode == "T" else (polarization, temperature)
    if not own or other > _IMPURE * own or "TEB"[power.argmax()] != mode:
        found = f"mostly {'TEB'[power.argmax()]}" if own or other else "zero inside the mask"
        found = "a mix of T and polarization" if found == f"mostly {mode}" else found
        raise InputError(
            f"{name}: it should be a sky of pure {mode}, but it is {found}. Check that no files "
            "are swapped, and the reference's `convention`."
        )


def require_own_outputs(
    inputs: Sequence[object], outputs: Sequence[object], given: Array, made: Array
) -> None:
    """Refuse maps that were not `made` from the skies `given`, both (pixels, 3, n), by name."""
    given, made = (maps.reshape(-1, maps.shape[2]).astype(np.float64) for maps in (given, made))
    sizes = [np.linalg.norm(maps, axis=0) for maps in (made, given)]
    likeness = made.T @ given / np.maximum(np.outer(*sizes), 1e-300)
    own, gains = np.diag(likeness), sizes[0] / np.maximum(sizes[1], 1e-300)
    modes = len(own) // 3
    typical = np.repeat(np.median(own.reshape(3, modes), axis=1), modes)
    for index, (source, output) in enumerate(zip(inputs, outputs, strict=True)):
        if own[index] < max(_RELATED, typical[index] / 2):
            best = likeness[index].argmax()
            if best != index and likeness[index, best] > max(0.5, 0.8 * typical.max()):
                raise InputError(
                    f"{output}: it was made from {inputs[best]}, and not from {source}. The files "
                    "are swapped: rename them."
                )
            raise InputError(
                f"{output}: it was not made from {source}: their correlation is {own[index]:.2f}. "
                "Make it again from that sky, with no noise, and check the reference's `ordering` "
                "and `convention`."
            )
        if not _GAINS[0] < gains[index] < _GAINS[1]:
            raise InputError(
                f"{output}: it is {gains[index]:.1g} times its input, {source}. Give both in the "
                "same units."
            )
    # A filter takes power away, and a gain adds nothing that is unlike the input.
    if np.median(gains) > 1.02 and np.median(own) < 0.98:
        raise InputError(
            f"{outputs[0]} and the other outputs hold more than their inputs, such as {inputs[0]}. "
            "If `input` and `output` are swapped, exchange them. Otherwise make the maps with no "
            "noise, or have the map of an empty sky subtracted."
        )
