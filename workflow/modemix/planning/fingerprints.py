"""Fingerprints: short hashes of all that a result depends on, and of nothing else.

Intermediates live in folders named by these hashes. So a change can never pick up a stale file,
and it never destroys the old one.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from modemix.errors import InputError
from modemix.grids import Grid
from modemix.settings import Section


def fingerprint(*dependencies: Any) -> str:
    """A short hash of JSON values and config sections."""
    text = json.dumps(_canonical(dependencies), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _canonical(value: Any) -> Any:
    """A value in a form where a default of 10 and a given 10.0 are the same."""
    if isinstance(value, Section):
        value = value.settings_without()
    if isinstance(value, Grid):
        value = value.dependencies()
    if isinstance(value, dict):
        return {key: _canonical(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(entry) for entry in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


class Digests:
    """Hashes of files' contents. One that is `known` is reused while its size and times stand."""

    def __init__(self, known: Mapping[str, list[Any]] | None = None) -> None:
        self._known, self.used = dict(known or {}), dict[str, list[Any]]()

    def of(self, path: str | Path) -> str:
        name = str(path)
        try:
            status = Path(name).stat()
            stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
            if self._known.get(name, [])[:3] != stamp:
                with Path(name).open("rb") as stream:
                    self._known[name] = [*stamp, hashlib.file_digest(stream, "sha256").hexdigest()]
        except OSError as error:
            raise InputError(
                f"{name}: cannot be read ({error.strerror}). Check the path."
            ) from error
        self.used[name] = self._known[name]
        return str(self._known[name][3])
