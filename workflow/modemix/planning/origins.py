"""Which skies the returned maps were made from. A sky keeps its name when its seed or beam changes.

`modemix export` notes a fingerprint of each sky that it writes. If a sky has changed, it also notes
the map that had come back for the old one, which is refused until it has been replaced.
"""

import json
import logging
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

from modemix.config import parts
from modemix.errors import InputError
from modemix.files.atomic import write_text
from modemix.planning.exports import Exports
from modemix.planning.fingerprints import Digests

FORMAT_VERSION = 1
log = logging.getLogger("modemix")


class Origins:
    """For maps with no note, `earlier` is the last run that read returned maps, and its time."""

    def __init__(
        self, exports: Exports, digests: Digests, earlier: tuple[Exports, float] | None = None
    ) -> None:
        self._exports, self._digests, self._earlier = exports, digests, earlier
        self._path = exports.folder.with_name("work") / "exported.json"
        saved = {"format_version": FORMAT_VERSION, "exported": {}, "returned": {}}
        try:
            saved = json.loads(self._path.read_text(encoding="utf-8"))
        except FileNotFoundError:
            pass
        except ValueError:
            log.warning("%s: cannot be read, and is passed over.", self._path)
        if saved["format_version"] != FORMAT_VERSION:
            raise InputError(f"{self._path}: a newer modemix wrote it. Upgrade modemix.")
        #: Fingerprints of skies, by receiver/sky, and by receiver/sky/hash of a returned map.
        self._exported: dict[str, str] = saved["exported"]  # type: ignore[assignment]
        self._returned: dict[str, str] = saved["returned"]  # type: ignore[assignment]

    def _each(self) -> Iterator[tuple[parts.Receiver, Path, str, str | None, str]]:
        """Each returned map's receiver, path and key, and its sky's fingerprint then and now."""
        for receiver in self._exports.config.usual_receivers:
            now = self._exports.fingerprints(receiver)
            then, since = self._before(receiver)
            for name, path in zip(cycle(now), self._exports.returned(receiver)):
                if path.is_file():
                    sky = f"{receiver.name}/{name}"
                    key = f"{sky}/{self._digests.of(path)[:16]}"
                    used = then.get(name) if path.stat().st_mtime <= since else None
                    origin = self._returned.get(key) or self._exported.get(sky) or used
                    yield receiver, path, key, origin, now[name]

    def _before(self, receiver: parts.Receiver) -> tuple[dict[str, str], float]:
        if self._earlier:
            exports, time = self._earlier
            for old in exports.config.usual_receivers:
                if old.name == receiver.name:
                    return exports.fingerprints(old), time
        return {}, 0

    def outdated(self) -> list[Path]:
        """The returned maps that were made from other skies than today's."""
        return [
            path
            for receiver, path, _, then, now in self._each()
            if then not in (None, now) and not self._exports.is_blank(receiver, path)
        ]

    def require_current(self) -> None:
        if outdated := self.outdated():
            raise InputError(
                f"observer.template: {len(outdated)} maps, such as {outdated[0]}, were made from "
                "other skies: the seed, grid, pixel window, a beam or the template has changed "
                "since. Undo that, or run `modemix export` and re-observe the maps listed in "
                f"{self._exports.folder / 'missing.txt'}."
            )
        if unknown := sum(then is None for *_, then, _ in self._each()):
            log.warning(
                "Warning: %s has no note of the skies that %d returned maps were made from. They "
                "are taken to be those of this config.",
                *(self._path.parents[1], unknown),
            )

    def note_export(self) -> None:
        """Record that today's skies have been exported."""
        self._returned |= {key: then for *_, key, then, now in self._each() if then and then != now}
        for receiver in self._exports.config.usual_receivers:
            now = self._exports.fingerprints(receiver)
            self._exported |= {f"{receiver.name}/{name}": value for name, value in now.items()}
        notes = {"exported": self._exported, "returned": self._returned}
        write_text(self._path, json.dumps({"format_version": FORMAT_VERSION} | notes))
