"""A config as a notebook gives it: with paths, arrays, a function, and maps that are at hand."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from modemix.config.load import explain, parse_config
from modemix.config.own_observers import named_splits
from modemix.config.parts import MapFile
from modemix.config.schema import Config
from modemix.errors import InputError
from modemix.files.maps.sky import held_map
from modemix.files.settings import read_settings
from modemix.observe.function import PythonKind
from modemix.settings import Section, lower
from modemix.sky.models import FOREGROUNDS

# The rest describe the pipeline that a function replaces.
_ANY_PIPELINES = ("splits", "subtract_empty")


def _plain(value: Any) -> Any:
    """A notebook's paths, arrays and ranges, as a config file would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _keys(section: Any) -> dict[str, Any]:
    """Those that were given, in lower case."""
    if isinstance(section, Section):
        return {key: getattr(section, key) for key in section.model_fields_set}
    return {lower(key): one for key, one in section.items()} if isinstance(section, Mapping) else {}


def _with_function(receiver: Any) -> Any:
    """A receiver's own `observer` may be a function too."""
    function = _keys(receiver).get("observer")
    return (
        _keys(receiver) | {"observer": PythonKind.calling(function)}
        if callable(function)
        else receiver
    )


class Settings:
    """`config` is a dict, a `Config` or a file's path. `observer` is a function, or None."""

    def __init__(self, config: Any, observer: Any) -> None:
        self._source = "config"
        if isinstance(config, str | os.PathLike):
            self._source = str(Path(config).expanduser())
            config = read_settings(self._source)
        if not isinstance(config, Mapping | Config):
            raise InputError(
                f"config: it is a {type(config).__name__}. Give a dict, or a file's path."
            )
        self._given = _plain(dict(config))
        for key in (key for key in self._given if lower(key) == "receivers"):
            if isinstance(receivers := self._given[key], list):
                self._given[key] = [*map(_with_function, receivers)]
        self.keys = _keys(self._given)
        self._changes = {} if observer is None else {"observer": self._calling(observer)}

    def _calling(self, function: Any) -> PythonKind:
        if not callable(function):
            raise InputError(
                f"observer: it is a {type(function).__name__}. Give a function of (maps, "
                "receiver), or describe the observer in the config."
            )
        given = _keys(self.keys.get("observer"))
        kept = {key: given[key] for key in _ANY_PIPELINES if key in given}
        # A timestream's `splits` are a switch, and no names.
        if isinstance(kept.get("splits"), bool | str):
            del kept["splits"]
        try:
            return PythonKind.calling(function, **kept)
        except ValidationError as error:
            raise InputError(f"{self._source}: observer.{explain(error.errors()[0])}") from None

    def parsed(self, **changes: Any) -> Config:
        changes = self._changes | changes
        given = {key: value for key, value in self._given.items() if lower(key) not in changes}
        return parse_config(given | changes, self._source)

    def with_splits(self, splits: Any) -> Config:
        """With these in place of the config's own splits, or of its simulated data."""
        if not isinstance(splits, Mapping) or not splits:
            raise InputError(
                "splits: give the maps by band, as in {'150': maps}, or leave them out to use "
                "the config's data."
            )
        plain, data = self.parsed(data=None), _keys(self.keys.get("data"))

        def split(band: Any, name: str, one: Any) -> Any:
            if isinstance(one, str | os.PathLike | Mapping):
                return _plain(one)
            is_outside = any(own.is_outside for own in plain.receivers_in(str(band)))
            return MapFile.holding(held_map(name, one, plain.grid, any_nside=is_outside))

        def of_band(band: Any, maps: Any) -> Any:
            if isinstance(maps, str | os.PathLike | Mapping):
                return _plain(maps)
            if not np.iterable(maps):
                raise InputError(f"splits[{band!r}]: it is {maps!r}. Give maps, or their files.")
            return [
                split(band, f"splits[{band!r}][{index}]", one) for index, one in enumerate(maps)
            ]

        # The sample variance still allows for any foreground that would have been simulated.
        data |= {key: data.get(key) or _keys(data.get("simulate")).get(key) for key in FOREGROUNDS}
        own = {band: of_band(band, maps) for band, maps in splits.items()}
        return self.parsed(data=data | {"splits": own, "simulate": None})

    def before_data(self) -> Config:
        """For matrices that will serve the config's `data`, whose splits may be given later."""
        data = _keys(self.keys.get("data"))
        if not data or data.get("splits") or data.get("simulate"):
            return self.parsed(data=data or None)
        # As many splits as each observer has, or else the fewest that have null tests.
        plain = self.parsed(data=None)
        counts = {band: len(named_splits(plain.observer_in(band))) or 4 for band in plain.bands}
        unknown = {b: [MapFile(path=f"split {i}") for i in range(n)] for b, n in counts.items()}
        wanted = {"splits": unknown, "null_tests": None}
        return self.parsed(data=data | wanted | {"noise_simulations": {}})
