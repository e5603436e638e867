"""The skies that an observer which runs elsewhere is given, and the maps that it must return."""

from collections.abc import Iterator
from pathlib import Path

from modemix.bandpowers.leakage import TEMPLATE
from modemix.config import parts
from modemix.config.data import DataMaps
from modemix.errors import InputError
from modemix.observe.interface import Skies
from modemix.planning.batches import plan_batches
from modemix.planning.plan import Plan
from modemix.sky.skies import DrawnSkies, sky_name
from modemix.transfer.columns import modes_of


class Exports:
    """Of a plan whose observer `reads_exports`."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._experiment, self._config = plan, plan.experiment, plan.config
        self.folder = Path(plan.config.results) / "export"
        self._has_template = bool(plan.config.data and plan.config.data.template)
        #: The name of every sky that each receiver re-observes.
        self.names = (
            sorted(
                sky_name(column.label, mode, index)
                for column in plan.columns
                for mode in modes_of(column.family)
                for index in range(column.count)
            )
            + [f"{TEMPLATE}0"] * self._has_template
        )

    def skies(self, receiver: parts.Receiver) -> Iterator[Skies]:
        config, experiment = self._config, self._experiment
        for batch in plan_batches(self._plan.columns, [], config.jobs):
            beam = experiment.beam(receiver, max(member.high for member in batch.members) - 1)
            for draws in self._plan.draws(batch):
                yield DrawnSkies(config.nside, [draws], batch.modes, beam)
        if self._has_template:
            yield DataMaps(experiment).template(receiver)

    def returned(self, receiver: parts.Receiver) -> list[Path]:
        """Where the map of each of the `names` is expected."""
        return [*map(self._experiment.observer(receiver).path, self.names)]

    def missing(self) -> list[Path]:
        paths = (path for one in self._config.receivers for path in self.returned(one))
        return [path for path in paths if not path.is_file()]

    def require_returned(self) -> None:
        if missing := self.missing():
            listed = "".join(f"\n  {path}" for path in missing[:10]) + "\n  …" * (len(missing) > 10)
            count = len(self.names) * len(self._config.receivers)
            raise InputError(
                f"observer.template: {len(missing)} of {count} re-observed maps are missing. "
                "`modemix export` writes the skies to re-observe, and lists every missing map in "
                f"{self.folder / 'missing.txt'}:{listed}"
            )
