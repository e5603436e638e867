"""Re-observation by a program of the user's, on FITS maps."""

import os
import re
import shlex
import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import ValidationInfo, field_validator, model_validator

from modemix.errors import InputError
from modemix.files.maps.reading import MapReading
from modemix.files.programs import find_executable, run_program, scratch_folder
from modemix.grids import Grid
from modemix.observe.interface import Skies, Split, grid_of, whole_maps
from modemix.observe.kind import Setup
from modemix.observe.placeholders import fill, find_placeholders
from modemix.observe.returned import Entry, export_sky, for_split, read_observed, write_manifest
from modemix.observe.sources import module_files, with_imports
from modemix.observe.users import UsersCode
from modemix.settings import locate_pattern
from modemix.spectra import Array

_KEY = "observer.command"
_PLACEHOLDERS = ("input", "output", "manifest", "receiver", "split", "nside", "python")
_SHELL_OPERATOR = re.compile(r"\|[|&]?|&&?|;|<{1,3}|[\d&]?>>?(&\d)?")


class CommandKind(UsersCode, MapReading):
    """Your program, run on FITS files. The reading keys are those of its output."""

    kind: Literal["command"]
    command: str | list[str]
    """A list of arguments, or a line to be split into them, with placeholders in braces."""

    @field_validator("command")
    @classmethod
    def _located(cls, command: str | list[str], info: ValidationInfo) -> str | list[str]:
        """Wildcards that name a file which is only found beside the config get its folder."""
        try:
            words = _split(command)
        except InputError:
            return command  # The observer says what is wrong with it.

        def is_path(index: int, word: str) -> bool:
            if re.search(r"^-|\{(input|output|manifest|python)\}", word):
                return False
            return "/" in word or (index > 0 and bool(Path(word).suffix))

        found = [locate_pattern(w, info) if is_path(i, w) else w for i, w in enumerate(words)]
        return command if found == words else found

    @model_validator(mode="after")
    def _names_splits(self) -> Self:
        text = self.command if isinstance(self.command, str) else " ".join(self.command)
        # A manifest names the split itself.
        if not (self.splits and "{manifest}" in text):
            self.require_split_in("command", text)
        return self

    def observer(self, setup: Setup) -> "CommandObserver":
        words = " ".join(_split(self.command))
        if not setup.grid.nside and "nside" in find_placeholders(words, _PLACEHOLDERS, _KEY):
            raise InputError(
                f"{_KEY}: it has {{nside}}, but the maps are CAR. Remove it: each input's header "
                "holds the geometry."
            )
        return CommandObserver(
            self.command,
            setup.receiver,
            setup.scratch,
            split=setup.split,
            frame=setup.frame,
            reading=self,
        )

    def indirect_files(self, setup: Setup) -> list[Path]:
        return self.observer(setup).indirect_files(setup.grid)


class CommandObserver:
    """Runs `command` for each map, or once for all of them if it has {manifest}.

    A string is split once into arguments. Values fill them after that, and no shell sees them.
    """

    def __init__(
        self,
        command: str | list[str],
        receiver: str,
        scratch: Path,
        *,
        split: Split | None = None,
        frame: str = "C",
        reading: MapReading | None = None,
    ) -> None:
        self.receiver, self.scratch, self._frame, self._reading = (
            receiver,
            Path(scratch),
            frame,
            reading,
        )
        program, *self._words = _split(command)
        used = find_placeholders(" ".join([program, *self._words]), _PLACEHOLDERS, _KEY)
        if used & {"input", "output", "manifest"} not in ({"input", "output"}, {"manifest"}):
            raise InputError(
                f"{_KEY}: it needs either {{input}} and {{output}}, to run once per map, "
                "or {manifest} alone, to run once per batch."
            )
        self._batched = "manifest" in used
        self._fixed = {"receiver": receiver, "split": split, "python": sys.executable}
        self._split = split
        known = [self._fill_fixed(word) for word in (program, *self._words)]
        self._program = find_executable(known[0] or program, _KEY)
        # An option may be written --name=file.
        candidates = [part for word in known[1:] for part in (word, word.partition("=")[2])]
        named = [Path(word) for word in candidates if os.path.isfile(word)]  # noqa: PTH113
        self.files: list[Path] = list(dict.fromkeys([self._program, *named]))

    def indirect_files(self, grid: Grid) -> list[Path]:
        """Beyond `files`: those named through {nside} or within a word, and what Python imports."""
        words = [self._fill_fixed(word, nside=grid) for word in self._words]
        parts = (
            part
            for word in words
            for part in (word, word[2:] * word.startswith("-"), *re.split("[=,:@]", word))
        )
        named = [Path(part) for part in parts if os.path.isfile(part)]  # noqa: PTH113
        found = list(dict.fromkeys([*self.files, *named]))
        for script in [path for path in found if path.suffix == ".py"]:
            found += with_imports([script.absolute()], [script.absolute().parent])[1:]
        for flag, module in pairwise(words):
            if flag == "-m" and (top := module.partition(".")[0]).isidentifier():
                found += with_imports(module_files(top, [Path.cwd()]), [Path.cwd()])
        return [path for path in dict.fromkeys(found) if path not in self.files]

    def observe(self, skies: Skies, pixels: Array) -> Array:
        observed = np.empty((len(pixels), 3, len(skies.names)), dtype=np.float32)
        with scratch_folder(self.scratch) as folder:
            for index, (entry, blank) in enumerate(self._reobserve(skies, folder)):
                observed[:, :, index] = self._read(entry, grid_of(skies), pixels, blank)
                Path(entry["input"]).unlink(missing_ok=True)
                Path(entry["output"]).unlink(missing_ok=True)
        return observed

    def _reobserve(self, skies: Skies, folder: Path) -> Iterator[tuple[Entry, bool]]:
        """Each sky's entry and whether it is zero, once the program has had its turn with it."""

        def export(name: str, sky: Array) -> Entry:
            paths = folder / f"{name}.fits", folder / f"{name}-observed.fits"
            entry = export_sky(
                name, sky, self.receiver, *paths, frame=self._frame, grid=grid_of(skies)
            )
            return for_split(entry, self._split, paths[1])

        entries = (
            (export(name, sky), not sky.any())
            for which, maps in whole_maps(skies)
            for name, sky in zip(skies.names[which], maps, strict=True)
        )
        if self._batched:
            batch, manifest = list(entries), folder / "manifest.json"
            write_manifest(manifest, [entry for entry, _ in batch])
            self._run(manifest=manifest, nside=grid_of(skies))
            yield from batch
        else:
            for entry, blank in entries:
                self._run(**entry)
                yield entry, blank

    def _read(self, entry: Entry, grid: Grid, pixels: Array, blank: bool) -> Array:
        start, output = f"{_KEY}: for the sky {entry['sky']}", Path(entry["output"])
        if not output.is_file():
            raise InputError(
                f"{start}, the program ended well but {output} is missing. "
                "Write the map to exactly the output path that is given."
            )
        try:
            return read_observed(
                output,
                grid,
                pixels,
                blank=blank,
                frame=self._frame,
                reading=self._reading,
            )
        except InputError as error:
            raise InputError(f"{start}, {error}") from error

    def _run(self, **values: object) -> None:
        arguments = [fill(word, self._fixed | values) for word in self._words]
        run_program([str(self._program), *arguments], _KEY)

    def _fill_fixed(self, word: str, **more: object) -> str:
        """The word as the program will get it, or "" if that changes from call to call."""
        try:
            return fill(word, self._fixed | more)
        except KeyError:
            return ""


def _split(command: str | list[str]) -> list[str]:
    try:
        words = shlex.split(command) if isinstance(command, str) else list(command)
    except ValueError as error:
        raise InputError(
            f"{_KEY}: it cannot be split into arguments ({error}). "
            "Close the quotes, or give a list of arguments."
        ) from error
    if not words or not words[0]:
        raise InputError(f"{_KEY}: it is empty. Write something like prog {{input}} {{output}}.")
    if isinstance(command, str):
        # In quotes, an operator is an ordinary argument.
        bare = re.sub(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""", "_", command).split()
    else:
        bare = words
    for word in bare:
        if _SHELL_OPERATOR.fullmatch(word):
            raise InputError(
                f"{_KEY}: {word} needs a shell, and the command runs without one. "
                "Put the steps in a script, and name that."
            )
    if re.match(r"[A-Za-z_]\w*=", words[0]):
        raise InputError(
            f"{_KEY}: {words[0]} needs a shell, and the command runs without one. "
            f"Start it with env {words[0]}."
        )
    return words
