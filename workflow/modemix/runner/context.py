"""What all the stages of one run have in common: its settings, its plan and its results folder.

The head process fixes this before any job starts, and jobs read it from a snapshot. Editing the
config during a run therefore changes nothing until the next one.
"""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from modemix.config import Config, parse_config
from modemix.errors import InputError
from modemix.experiment.experiment import Experiment
from modemix.experiment.reference import ReferenceDraws
from modemix.experiment.splitting import Splitting
from modemix.files.atomic import write_text
from modemix.planning.batches import Batch
from modemix.planning.cost import Costs, Rates, Sizes
from modemix.planning.dependencies import Fingerprints
from modemix.planning.fingerprints import Digests
from modemix.planning.plan import Plan
from modemix.planning.rounds import Round
from modemix.planning.stage_costs import StageCosts
from modemix.runner.empty_maps import EmptyMaps
from modemix.runner.kept_mask import MASK_PATH, read_mask
from modemix.runner.store import Stored

SNAPSHOT_VARIABLE = "MODEMIX_RUN"
FORMAT_VERSION = 4
#: What follows the round of this number.
ROUND_PATH = "work/rounds/{fingerprint}/{round}.npz"
# Seconds per call and per map, of a user's observer that has not been timed yet.
_UNTIMED = 60.0, 2.0


@dataclass
class Snapshot:
    """All that the head process found out."""

    #: A hash of each input file, of each receiver's observer's files, and of the estimator's.
    contents: dict[str, str] = field(default_factory=dict)
    files: dict[str, list[Any]] = field(default_factory=dict)  #: see `Digests`
    classes: int | None = None
    #: With `precision`, also those that only a later round may want.
    batches: list[str] = field(default_factory=list)
    sizes: dict[str, Any] = field(default_factory=dict)  #: see `cost.Sizes`
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)  #: that were made in reading the files
    #: For an observer whose finished work is from version 0.1.0: the hash that it had there, by
    #: that of all its files. None in a run of that version.
    adopted: dict[str, str] | None = None
    splitting: dict[str, Any] = field(default_factory=dict)  #: see `Splitting`
    reference_splitting: dict[str, Any] = field(default_factory=dict)  #: of the real pipeline
    #: Whether each job takes its batch from the skies to their spectra, through all receivers.
    in_one_step: bool = False
    started: float = field(default_factory=time.time)


class Context:
    def __init__(
        self, config: Config, snapshot: Snapshot, experiment: Experiment | None = None
    ) -> None:
        self.config, self.snapshot = config, snapshot
        self.results = Path(config.results)
        self.work = self.results / "work"
        self.experiment = experiment or Experiment(config, self.work / "scratch")
        splitting = Splitting(**snapshot.splitting)
        self.plan = Plan(self.experiment, snapshot.contents, snapshot.classes, splitting)
        self.fingerprints = Fingerprints(self.plan)
        self._rounds, self._batches = list[Round](), list[list[Batch]]()
        self.plan.latest = lambda: self.rounds[-1]
        if config.jobs.memory and snapshot.sizes:
            self.plan.fits = Costs(self.plan, self.sizes, Rates()).fits
        #: Gives the seconds per call and per map of a user's observer, once they are measured.
        self.observer_seconds: Callable[[], tuple[float, float] | None] = lambda: None
        self._observer_seconds: tuple[float, float] | None = None
        #: This machine's rates, if it has been timed for requests to follow.
        self.timed: Rates | None = None
        self._costs: dict[Rates, Costs] = {}
        self.experiment.keep_empty = EmptyMaps(self.work, self.fingerprints.observer)
        if config.reference:
            real = self.experiment.real_pipeline
            real.keep_empty = EmptyMaps(self.work, self.fingerprints.real_pipeline)

    @classmethod
    def load(cls, path: str | Path) -> "Context":
        saved = json.loads(Path(path).read_text(encoding="utf-8"))
        if saved["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: a newer modemix wrote it. Upgrade modemix.")
        config = parse_config(saved["config"], path, check_files=False)
        # Until format 4, a splitting was called a division.
        stored = {
            key.replace("division", "splitting"): one for key, one in saved["snapshot"].items()
        }
        return cls(config, Snapshot(**stored))

    def save(self) -> Path:
        path = self.work / "runs" / f"{self.snapshot.started:.6f}.json"
        settings, snapshot = self.config.model_dump(mode="json"), asdict(self.snapshot)
        saved = {"format_version": FORMAT_VERSION, "config": settings, "snapshot": snapshot}
        write_text(path, json.dumps(saved))
        return path

    def require_same_inputs(self) -> None:
        """Stop a job whose result would not be what its fingerprint says."""
        digests = Digests(self.snapshot.files)
        for name, known in self.snapshot.files.items():
            if digests.of(name) != known[3]:
                raise InputError(f"{name}: it changed during the run. Run the same command again.")

    def kept(self, name: str) -> Any:
        """What the rule `mask` has kept under this name, or None."""
        if not self.experiment.has_large_mask:
            return None
        path = MASK_PATH.format(fingerprint=self.fingerprints.prepared_mask)
        return read_mask(self.results / path, name)

    @property
    def late_warnings(self) -> list[str]:
        """Those that only the rule `mask` can give, once it has run."""
        return [] if (found := self.kept("warnings")) is None else [*map(str, found)]

    @property
    def warnings(self) -> list[str]:
        return [*self.snapshot.warnings, *self.late_warnings]

    @cached_property
    def reference_draws(self) -> ReferenceDraws:
        """Only for a config that has a `reference`."""
        return ReferenceDraws(self.experiment, self.plan.splitting, self.final_splitting)

    @property
    def final_splitting(self) -> Splitting:
        """That of the pipeline which the finished matrices describe."""
        own = (
            self.snapshot.reference_splitting if self.config.reference else self.snapshot.splitting
        )
        return Splitting(**own)

    @property
    def rounds(self) -> list[Round]:
        """With `precision`, those that are known by now. Each job of `refine` adds one."""
        if self.config.is_adaptive and not self._rounds:
            self._rounds.append(self.plan.first_round)
        while self._rounds and not (last := self._rounds[-1]).outcome:
            name = ROUND_PATH.format(fingerprint=self.fingerprints.rounds, round=last.number)
            if not (self.results / name).exists():
                break
            self._rounds.append(Round.from_text(Stored(self.results / name)["round"][0]))
        return self._rounds

    @cached_property
    def planned(self) -> list[Batch]:
        """The batches that were known before any job."""
        return [Batch.named(name) for name in self.snapshot.batches]

    def batches_until(self, number: int) -> list[Batch]:
        """Of a round and of those before it. Every job of a run finds the same."""
        while (known := len(self._batches)) <= number:
            begun = [*(self._batches[-1] if known else ()), *self.planned]
            self._batches.append(self.plan.batches_for(self.rounds[known].design, begun))
        return self._batches[number]

    @property
    def batches(self) -> list[Batch]:
        """As far as they are known."""
        return self.batches_until(len(self.rounds) - 1) if self.rounds else self.planned

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(**self.snapshot.sizes)

    @property
    def rates(self) -> Rates:
        """Those of a slow machine, for requests to a scheduler. The first check can change them."""
        rates = self.timed.for_requests() if self.timed else Rates()
        if all(kind.built_in for kind in self.config.observers):
            return rates
        self._observer_seconds = self._observer_seconds or self.observer_seconds()
        call, per_map = self._observer_seconds or _UNTIMED
        return replace(rates, observer_call=3 * call, observer_map=3 * per_map)

    @property
    def costs(self) -> Costs:
        if (rates := self.rates) not in self._costs:
            in_one_step = self.snapshot.in_one_step
            self._costs[rates] = Costs(self.plan, self.sizes, rates, in_one_step=in_one_step)
        return self._costs[rates]

    @property
    def stage_costs(self) -> StageCosts:
        return StageCosts(self.costs)
