"""What the readers say of a file. It goes to the log, to `modemix inspect` and into the report."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple


class Note(NamedTuple):
    #: What the file states, a conversion that follows, a gap that was filled, or data not used.
    kind: Literal["taken", "converted", "assumed", "left"]
    path: str
    text: str


_COLLECTING: ContextVar[tuple[list[Note], ...]] = ContextVar("notes", default=())


class _Notes:
    """Each method takes a message that starts with "%s: ", then the file, then other values."""

    def _note(self, kind: Any, level: int, message: str, path: Any, *values: Any) -> None:
        logging.getLogger("modemix").log(level, message, path, *values)
        for notes in _COLLECTING.get():
            notes.append(Note(kind, str(path), (message % ("", *values)).removeprefix(": ")))

    def taken(self, message: str, *values: Any) -> None:
        self._note("taken", logging.INFO, message, *values)

    def converted(self, message: str, *values: Any) -> None:
        self._note("converted", logging.WARNING, message, *values)

    def assumed(self, message: str, *values: Any, usual: bool = False) -> None:
        """What is `usual` holds for nearly all files, and is no cause for a warning."""
        self._note("assumed", logging.INFO if usual else logging.WARNING, message, *values)

    def left(self, message: str, *values: Any) -> None:
        self._note("left", logging.WARNING, message, *values)


note = _Notes()


@contextmanager
def collected() -> Iterator[list[Note]]:
    """The notes on all files that are read meanwhile."""
    notes: list[Note] = []
    token = _COLLECTING.set((*_COLLECTING.get(), notes))
    try:
        yield notes
    finally:
        _COLLECTING.reset(token)


def assumptions(notes: list[Note]) -> list[str]:
    """Each thing that was assumed or left, once, with the files that it holds for."""
    paths: dict[str, dict[str, None]] = {}
    for one in notes:
        if one.kind in ("assumed", "left"):
            paths.setdefault(one.text, {})[one.path] = None
    return [
        f"{next(iter(own))}{f' and {len(own) - 1} more' * (len(own) > 1)}: {text}"
        for text, own in paths.items()
    ]
