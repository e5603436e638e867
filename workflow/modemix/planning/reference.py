"""Before any job: the reference's files, their hashes, and whether they can be used."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from modemix.config import parts
from modemix.errors import InputError
from modemix.experiment.reference import LABEL, ReferenceDraws, as_reference
from modemix.observe.empty import EMPTY, EmptySky
from modemix.observe.interface import Skies
from modemix.planning.exports import Exports
from modemix.planning.fingerprints import Digests, fingerprint
from modemix.planning.origins import Origins
from modemix.planning.plan import Plan
from modemix.sky.skies import sky_name
from modemix.spectra import MODES

_LISTED = 10


def sky_dependencies(plan: Plan, receiver: parts.Receiver) -> list[Any]:
    """What the drawn skies depend on. Neither the mask nor the bins are among that."""
    config = plan.config
    assert config.reference
    spectrum = " ".join(map(plan.theory_fingerprint, config.reference.spectra or [config.fiducial]))
    grid = config.grid, config.frame, config.sky_lmax, config.pixel_window
    return [config.seed, grid, spectrum, plan.beam_dependencies(receiver)]


class ReferenceExports(Exports):
    """Of a reference whose observer is of the kind `maps`."""

    def __init__(self, plan: Plan, draws: ReferenceDraws) -> None:
        super().__init__(plan)
        self._draws, self._experiment, self.config = draws, draws.real, draws.real.config
        self.names = [sky_name(LABEL, mode, i) for mode in MODES for i in range(draws.count)]
        self.names += [EMPTY] * self.config.observer.subtracts_empty

    def _fingerprints(self, receiver: parts.Receiver) -> dict[str, str]:
        drawn = fingerprint(sky_dependencies(self._plan, receiver))
        return {
            name: fingerprint(self.config.grid) if name == EMPTY else drawn for name in self.names
        }

    def skies(self, receiver: parts.Receiver) -> Iterator[Skies]:
        yield from (self._draws.skies(receiver, group) for group in self._draws.groups)
        if self.config.observer.subtracts_empty:
            yield EmptySky(self.config.grid)


def _files_of(draws: ReferenceDraws, some: range) -> list[Path]:
    """All that some draws are read from."""
    kind, found = draws.real.config.observer, list[Path]()
    for receiver in draws.config.receivers:
        found += [*draws.input_paths(receiver, some), *chain(*draws.output_paths(receiver, some))]
        observers: Iterator[Any] = map(kind.observer, draws.real.setups(receiver))
        found += [one.path(EMPTY) for one in observers if kind.subtracts_empty]
    return list(dict.fromkeys(found))


def _require_all(plan: Plan, draws: ReferenceDraws, digests: Digests) -> None:
    if not draws.settings.input:
        exports = ReferenceExports(plan, draws)
        exports.require_returned()
        Origins(exports, digests).require_current()
        return
    every = _files_of(draws, range(draws.count))
    if missing := [path for path in every if not path.is_file()]:
        listed = "".join(f"\n  {path}" for path in missing[:_LISTED]) + "\n  …" * (
            len(missing) > _LISTED
        )
        raise InputError(
            f"reference: {len(missing)} of the {len(every)} maps of its {draws.count} draws are "
            f"missing. Make them, or set reference.first and reference.realizations:{listed}"
        )
    first, *others = (draws.output_paths(one, range(1)) for one in draws.config.receivers)
    if first in others:
        raise InputError(
            "reference.output: it gives all receivers the same maps. Put {receiver} in it, or list "
            "one receiver for each map that the pipeline makes of a sky."
        )


def reference_contents(
    plan: Plan, draws: ReferenceDraws, digests: Digests, *, returned_maps: bool = True
) -> dict[str, str]:
    """Hashes of the real pipeline's files for each receiver, or of each group of draws' maps.

    `returned_maps` requires the maps of an observer of the kind `maps`.
    """
    kind, real = draws.real.config.observer, draws.real
    with as_reference():
        if not kind.reads_exports:
            return {
                f"reference:{one.name}": fingerprint(
                    [
                        digests.of(path)
                        for setup in real.setups(one)
                        for path in (*kind.files(setup), *kind.indirect_files(setup))
                    ]
                )
                for one in draws.config.receivers
            }
        if not (returned_maps or draws.settings.input):
            return {}
        _require_all(plan, draws, digests)
    return {
        f"reference:{group}": fingerprint([*map(digests.of, _files_of(draws, group))])
        for group in draws.groups
    }


def reference_warnings(draws: ReferenceDraws) -> list[str]:
    """Refuse skies that cannot be drawn, and return warnings about what may mislead."""
    config = draws.config
    draws.skies(config.receivers[0], range(1))
    if not config.data or draws.splitting.count > 1:
        return []
    return [
        "reference: the bandpowers are cross-spectra between splits, but the real pipeline has no "
        "splits here. Leakage that differs between them is then corrected for in vain, and lowers "
        "EE and BB. To remove that bias, give the reference two splits or more."
    ]
