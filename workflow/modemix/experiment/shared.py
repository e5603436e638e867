"""All that many data sets can share, once their matrices are measured."""

import hashlib
import tempfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from modemix.bandpowers.result import Bandpowers
from modemix.config import Config
from modemix.errors import InputError
from modemix.experiment.bandpowers import DataAnalysis, Measured
from modemix.experiment.data import DataMaps
from modemix.experiment.experiment import Experiment
from modemix.experiment.observing import Observing, Prepared
from modemix.experiment.outside import with_band_limits
from modemix.experiment.reference import as_reference
from modemix.experiment.simulated_data import simulated_splits
from modemix.experiment.split_skies import SplitSkies
from modemix.experiment.splitting import Splitting, splitting_of
from modemix.spectra import Array
from modemix.transfer.matrix import TransferMatrix

# These change how well a matrix is measured, or what is done with it, and not what it is of.
_FREE_KEYS = {
    *("results", "seed", "matrices", "realizations", "sampling", "control_variate", "interp"),
    *("check_observer", "jobs", "keep_maps", "validation", "data"),
    *("precision", "max_maps", "chosen", "both_orders"),
}


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    """A key that only one of them has was added by a later release."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in (name for name in new if name in old):
            yield from _differences(old[name], new[name], f"{key}.{name}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, f"{key}[{index}]")
    elif old != new:
        yield f"{key} is {new!r}, but they were measured with {old!r}"


class Shared:
    """For `matrices` by pair and kind: what they were measured with, and what follows from them."""

    def __init__(self, matrices: Mapping[str, Mapping[str, TransferMatrix]]) -> None:
        self._matrices = matrices
        self._experiment: Experiment | None = None
        self._splitting: Splitting | None = None
        self._tests: tuple[str, Array] | None = None
        #: What a template was, and each band's maps of it.
        self._leakage: tuple[Any, dict[str, list[Array]]] | None = None
        #: What the `SplitSkies` depend on, and each band's maps of them.
        self._split_skies: tuple[Any, dict[str, Array]] = None, {}
        self._analysis: tuple[list[Any], DataAnalysis] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """An observer may be a function that no other process could find."""
        return vars(self) | {"_experiment": None, "_analysis": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What an earlier release has pickled lacks some of it."""
        vars(self).update(vars(Shared({})) | state)
        if self._splitting:
            self._splitting = Splitting(**vars(self._splitting))

    @property
    def is_unused(self) -> bool:
        return self._analysis is None

    def keep(
        self,
        experiment: Experiment,
        splitting: Splitting,
        tests: tuple[str, Array] | None,
        observing: Observing,
    ) -> None:
        """Take note of what they were measured with, and re-observe what else data need."""
        self._experiment, self._splitting, self._tests = experiment, splitting, tests
        if experiment.config.data and experiment.config.data.template:
            self._template_maps(experiment, observing)
        self._skies_through_splits(experiment)

    def _skies_through_splits(self, experiment: Experiment) -> dict[str, Array]:
        assert self._splitting
        config, skies = experiment.config, SplitSkies(experiment, self._splitting)
        if not skies.parts:
            return {}
        key = skies.dependencies
        if self._split_skies[0] != key and self._has_observer(config):
            self._split_skies = key, {band: skies.maps(band) for band in skies.parts}
        return {band: one for band, one in self._split_skies[1].items() if band in skies.parts}

    def _measured_with(self, config: Config) -> dict[str, Any]:
        kinds = self._matrices[next(iter(config.pairs))]
        return dict(next(iter(kinds.values())).info.get("config", {}))

    def _has_observer(self, config: Config) -> bool:
        """A function is not pickled, and need not be given again."""
        old = self._measured_with(config).get("observer", {})
        return bool(old.get("kind") == config.observer.kind)

    def _template_maps(
        self, experiment: Experiment, observing: Observing | None = None
    ) -> dict[str, list[Array]]:
        data = DataMaps(experiment)
        template = data.settings.template
        assert template
        digest = hashlib.sha256(Path(template.file.path).read_bytes()).hexdigest()
        key = digest, template.file.reading(), template.fwhm
        if not self._leakage or self._leakage[0] != key:
            observing = observing or Observing(
                experiment, splitting_of(experiment)[0], Prepared.on_demand(experiment)
            )
            parts = observing.splitting.template_parts
            bands = dict.fromkeys(one.band for one in experiment.config.reobserved)
            each = {b: [*observing.band_maps(b, parts(b), data.template)] for b in bands}
            self._leakage = key, each
        return self._leakage[1]

    def _kinds_for(self, config: Config) -> list[str]:
        """Those that all the pairs of bands have, if they are enough for the config's data."""
        for pair in config.pairs:
            kinds = self._matrices.get(pair)
            if (
                not isinstance(kinds, Mapping)
                or "binned" not in kinds
                or not {"interp", "full"} & {*kinds}
            ):
                raise InputError(
                    f"matrices: bandpowers need binned, and interp or full, for {pair}. Give what "
                    "measure returns for a config with those among its `matrices`."
                )
        every = ("binned", "interp", "full", "function")
        return [
            kind for kind in every if all(kind in self._matrices[pair] for pair in config.pairs)
        ]

    def for_data(self, config: Config) -> tuple[Experiment, Splitting]:
        """The experiment of a config with `data`, if these matrices are its own."""
        config = config.model_copy(update={"matrices": self._kinds_for(config)})
        old = self._measured_with(config)
        limits = {one["name"]: one.get("band_limit") for one in old.get("receivers", ())}
        config = with_band_limits(config, limits)
        new, shared = config.model_dump(mode="json", exclude=_FREE_KEYS), self._experiment
        # A function has no name that tells it from another, and need not be given again.
        if "python" in (old.get("observer", {}).get("kind"), config.observer.kind):
            del new["observer"]
        if difference := next(_differences(old, new, ""), None):
            raise InputError(f"matrices: {difference}. Measure them again, for this config.")
        if shared:
            kept = {"observer": shared.config.observer, "validation": shared.config.validation}
            config = config.model_copy(update=kept)
        experiment = Experiment(config, Path(tempfile.gettempdir()), shared)
        self._experiment = shared or experiment
        if not self._splitting:
            with as_reference():
                real = experiment.real_pipeline if config.reference else experiment
                self._splitting = splitting_of(real)[0]
        return experiment, self._splitting

    def bandpowers(self, experiment: Experiment) -> Bandpowers:
        """Of the data of an experiment that `keep` or `for_data` has seen."""
        assert self._splitting
        data, config = DataMaps(experiment), experiment.config
        # The user may have put another matrix in since the last time.
        held = [one for kinds in self._matrices.values() for one in kinds.values()]
        if not self._analysis or self._analysis[0] != held:
            kinds, tests = self._kinds_for(config), self._tests
            tests = tests if tests and tests[0] in config.validation else None
            measured = Measured(
                lambda pair, kind: self._matrices[pair][kind], kinds, self._splitting, tests
            )
            self._analysis = held, DataAnalysis(experiment, measured)
        leakage = self._template_maps(experiment) if data.settings.template else {}
        simulated = partial(simulated_splits, experiment, self._splitting)
        if any(one.reobserve_data for one in config.usual_receivers) and not self._has_observer(
            config
        ):
            raise InputError("observer: reobserve_data needs your function. Give it again.")
        split_skies = self._skies_through_splits(experiment)
        return self._analysis[1](data, leakage.__getitem__, simulated, split_skies.get)
