"""A hash for each stage, of all that its result depends on and nothing else.

Intermediates live in folders named by these hashes. So a change can never pick up a stale file,
and it never destroys the old one.
"""

import hashlib
import json
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from modemix.config import Config, parts
from modemix.errors import InputError

#: Raise a stage's number when a change to the code alters its results.
ALGORITHMS = {
    "skies": 1,
    "scan": 1,
    "reobserve": 1,
    "spectra": 1,
    "average": 1,
    "matrix": 1,
    "validate": 1,
    "data": 1,
    "report": 1,
}


def fingerprint(*facts: Any) -> str:
    """A short hash of JSON values and config sections."""
    text = json.dumps(_canonical(facts), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _canonical(value: Any) -> Any:
    """A value in a form where a default of 10 and a given 10.0 are the same."""
    if isinstance(value, BaseModel):
        value = value.model_dump(mode="json")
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


class Fingerprints:
    """`contents` has a hash for each file of the config, and for each receiver's observer."""

    def __init__(self, config: Config, contents: Mapping[str, str]) -> None:
        self._config, self._contents = config, contents

    def theory(self, source: parts.TheoryFile) -> str:
        content = self._contents.get(f"file:{source.path}", source.path)
        return fingerprint(content, source.model_dump(exclude={"path"}))

    def _file(self, path: Any) -> Any:
        """A file's content in place of its name. Other settings stand for themselves."""
        return self._contents.get(f"file:{path}", path) if isinstance(path, str) else path

    @cached_property
    def skies(self) -> str:
        config = self._config
        return fingerprint(ALGORITHMS["skies"], config.seed, config.nside, config.pixel_window)

    @cached_property
    def mask(self) -> str:
        return fingerprint([self._file(one) for one in self._config.masks], self._config.frame)

    def scan(self, receiver: parts.Receiver) -> str:
        config = self._config
        flight = getattr(config.observer, "flight", None)
        files = self._contents.get(f"observer:{receiver.name}")
        return fingerprint(ALGORITHMS["scan"], config.nside, receiver.name, flight, files)

    def observer(self, receiver: parts.Receiver) -> str:
        settings = self._config.observer
        facts = settings.model_dump(exclude={"depends", "pointing", "path", "template", "function"})
        function = getattr(settings, "function", "").rpartition(":")[2]
        return fingerprint(ALGORITHMS["reobserve"], self.scan(receiver), facts, function)

    def receiver(self, receiver: parts.Receiver) -> str:
        """Of a receiver's maps on every pixel that it sees."""
        beam = self._file(receiver.beam), receiver.fwhm
        return fingerprint(self.skies, self.observer(receiver), beam)

    @cached_property
    def bands(self) -> str:
        """Of the co-added maps within the mask."""
        config = self._config
        members = [
            (band, sorted((self.receiver(one), one.weight) for one in config.receivers_in(band)))
            for band in config.bands
        ]
        return fingerprint(members, self.mask)

    @cached_property
    def estimator(self) -> str:
        settings = self._config.estimator.model_dump(exclude={"path"})
        return fingerprint(settings, self._contents.get("estimator"))

    @cached_property
    def spectra(self) -> str:
        config = self._config
        external = self.estimator if config.estimator.kind == "spice" else None
        return fingerprint(ALGORITHMS["spectra"], self.bands, config.output_lmax, external)

    def leakage(self, receiver: parts.Receiver) -> str:
        template = self._config.data.template if self._config.data else None
        assert template
        source = self._file(template.map), template.fwhm, template.units
        return fingerprint(ALGORITHMS["data"], self.receiver(receiver), self.mask, source)

    @cached_property
    def data(self) -> str:
        """Of the split maps, and what is subtracted from them."""
        config, data = self._config, self._config.data
        assert data
        if data.simulate:
            settings = data.simulate.model_dump(include={"noise", "split_signal"})
            facts = [self.theory(data.simulate.sky), settings, config.sky_lmax]
        else:
            splits = {
                band: [self._file(path) for path in paths] for band, paths in data.splits.items()
            }
            leakage = [self.leakage(one) for one in config.receivers] if data.template else None
            facts = [splits, data.units, leakage]
        return fingerprint(ALGORITHMS["data"], self.bands, facts)
