"""One run: its settings, its batches, and its stages.

The head process fixes all this before any job starts, and jobs read it from a snapshot. Editing
the config during a run therefore changes nothing until the next one.
"""

import json
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from modemix.config import Config, parse_config
from modemix.errors import InputError
from modemix.experiment.experiment import Experiment
from modemix.experiment.observing import Observing, Splitting
from modemix.experiment.reference import ReferenceDraws
from modemix.files.atomic import write_text
from modemix.planning.batches import Batch
from modemix.planning.cost import Costs, Rates, Sizes
from modemix.planning.fingerprints import Digests
from modemix.planning.plan import Plan
from modemix.runner.stage import ProductStage, Stage, Wildcards
from modemix.runner.stamp import StampStage
from modemix.stages.products.bandpowers import BandpowersStage
from modemix.stages.products.leakage import LeakageStage
from modemix.stages.products.likelihood import LikelihoodStage
from modemix.stages.products.matrix import MatrixStage
from modemix.stages.products.report import ReportStage
from modemix.stages.products.simulate_data import SimulateDataStage
from modemix.stages.products.validate import ValidateStage
from modemix.stages.reference.check import ReferenceCheckStage
from modemix.stages.reference.correction import ReferenceStage
from modemix.stages.reference.maps import ReferenceMapsStage
from modemix.stages.reference.spectra import ReferenceSpectraStage
from modemix.stages.simulate.average import AverageStage
from modemix.stages.simulate.coadd_weights import CoaddWeightsStage
from modemix.stages.simulate.coverage import CoverageStage
from modemix.stages.simulate.empty_maps import EmptyMaps
from modemix.stages.simulate.first_check import FirstCheckStage
from modemix.stages.simulate.mask_alone import MaskAloneStage
from modemix.stages.simulate.one_step import OneStepStage
from modemix.stages.simulate.reobserve import ReobserveStage
from modemix.stages.simulate.spectra import SpectraStage
from modemix.stages.simulate.synfast import SynfastStage

SNAPSHOT_VARIABLE = "MODEMIX_RUN"
FORMAT_VERSION = 3
# Seconds per call and per map, of a user's observer that has not been timed yet.
_UNTIMED = 60.0, 2.0


@dataclass
class Snapshot:
    """All that the head process found out."""

    #: A hash of each input file, of each receiver's observer's files, and of the estimator's.
    contents: dict[str, str] = field(default_factory=dict)
    files: dict[str, list[Any]] = field(default_factory=dict)  #: see `Digests`
    classes: int | None = None
    batches: list[str] = field(default_factory=list)
    sizes: dict[str, Any] = field(default_factory=dict)  #: see `cost.Sizes`
    warnings: list[str] = field(default_factory=list)
    #: For an observer whose finished work is from version 0.1.0: the hash that it had there, by
    #: that of all its files. None in a run of that version.
    adopted: dict[str, str] | None = None
    splitting: dict[str, Any] = field(default_factory=dict)  #: see `Splitting`
    reference_splitting: dict[str, Any] = field(default_factory=dict)  #: of the real pipeline
    #: Whether each job takes its batch from the skies to their spectra, through all receivers.
    in_one_step: bool = False
    started: float = field(default_factory=time.time)


class Run:
    """A config, its results folder, and every stage of the workflow."""

    def __init__(
        self, config: Config, snapshot: Snapshot, experiment: Experiment | None = None
    ) -> None:
        self.config, self.snapshot = config, snapshot
        self.results = Path(config.results)
        self.work = self.results / "work"
        self.experiment = experiment or Experiment(config, self.work / "scratch")
        self.plan = Plan(
            self.experiment, snapshot.contents, snapshot.classes, Splitting(**snapshot.splitting)
        )
        self.observing = Observing(self.experiment, self.plan.splitting)

        self.stamp = StampStage(self)
        # In an order in which they can run.
        self.coverage = CoverageStage(self)
        self.first_check = FirstCheckStage(self)
        self.coadd_weights = CoaddWeightsStage(self)
        self.synfast = SynfastStage(self)
        self.reobserve = ReobserveStage(self)
        self.spectra = (OneStepStage if snapshot.in_one_step else SpectraStage)(self)
        self.mask_alone = MaskAloneStage(self)
        self.average = AverageStage(self)
        self.reference_check = ReferenceCheckStage(self)
        self.reference_maps = ReferenceMapsStage(self)
        self.reference_spectra = ReferenceSpectraStage(self)
        self.reference = ReferenceStage(self)
        self.matrix = MatrixStage(self)
        self.validate = ValidateStage(self)
        self.leakage = LeakageStage(self)
        self.simulate_data = SimulateDataStage(self)
        self.bandpowers = BandpowersStage(self)
        self.likelihood = LikelihoodStage(self)
        self.report = ReportStage(self)

        self.experiment.keep_empty = EmptyMaps(self.work, self.reobserve.observer_fingerprint)
        if config.reference:
            real = self.experiment.real_pipeline
            real.keep_empty = EmptyMaps(self.work, self.reference_check.fingerprint_of)

        every = [stage for stage in vars(self).values() if isinstance(stage, Stage)]
        self.by_rule = {stage.rule: stage for stage in every}
        #: Those that compute something, which is all but `stamp`.
        self.stages = [stage for stage in every if stage is not self.stamp]
        self.product_stages = [stage for stage in every if isinstance(stage, ProductStage)]

    @classmethod
    def load(cls, path: str | Path) -> "Run":
        saved = json.loads(Path(path).read_text(encoding="utf-8"))
        if saved["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: a newer modemix wrote it. Upgrade modemix.")
        config = parse_config(saved["config"], path, check_files=False)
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

    @cached_property
    def batches(self) -> list[Batch]:
        return [Batch.named(name) for name in self.snapshot.batches]

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(**self.snapshot.sizes)

    @cached_property
    def rates(self) -> Rates:
        """Those of a slow machine, for requests to a scheduler."""
        if self.config.observer.built_in:
            return Rates()
        call, per_map = self.first_check.seconds() or _UNTIMED
        return Rates(observer_call=3 * call, observer_map=3 * per_map)

    @cached_property
    def costs(self) -> Costs:
        return Costs(self.plan, self.sizes, self.rates)

    def jobs(self) -> Iterator[tuple[Stage, Wildcards]]:
        """Every job but the stamps, in an order in which they can run."""
        return ((stage, words) for stage in self.stages for words in stage.jobs())

    def intermediates(self) -> Iterator[Path]:
        """Every file under `work` that this run makes or may read."""
        return (path for stage in self.stages for path in stage.intermediates())
