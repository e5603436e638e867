"""One run: every stage of the workflow, each given the stages whose files it reads."""

from collections.abc import Iterator
from pathlib import Path

from modemix.experiment.reference import ReferenceDraws
from modemix.planning.batches import Batch
from modemix.runner.context import Context
from modemix.runner.history import earlier_runs
from modemix.runner.product import ProductStage
from modemix.runner.stage import Stage, Wildcards, jobs_of
from modemix.runner.stamp import StampStage
from modemix.stages.products.bandpowers import BandpowersStage
from modemix.stages.products.leakage import LeakageStage
from modemix.stages.products.likelihood import LikelihoodStage
from modemix.stages.products.matrix import MatrixStage
from modemix.stages.products.report import ReportStage
from modemix.stages.products.simulate_data import SimulateDataStage
from modemix.stages.products.split_skies import SplitSkiesStage
from modemix.stages.products.validate import ValidateStage
from modemix.stages.reference.check import ReferenceCheckStage
from modemix.stages.reference.correction import ReferenceStage
from modemix.stages.reference.maps import ReferenceMapsStage
from modemix.stages.reference.spectra import ReferenceSpectraStage
from modemix.stages.simulate.average import AverageStage
from modemix.stages.simulate.coadd_weights import CoaddWeightsStage
from modemix.stages.simulate.column_sums import ColumnSums
from modemix.stages.simulate.coverage import CoverageStage
from modemix.stages.simulate.first_check import FirstCheckStage
from modemix.stages.simulate.mask import MaskStage
from modemix.stages.simulate.mask_alone import MaskAloneStage
from modemix.stages.simulate.one_step import OneStepStage
from modemix.stages.simulate.preparations import Preparations
from modemix.stages.simulate.refine import RefineStage
from modemix.stages.simulate.reobserve import ReobserveStage
from modemix.stages.simulate.spectra import SpectraStage
from modemix.stages.simulate.synfast import SynfastStage


class Run:
    """For the head process and the commands. No stage knows of it."""

    def __init__(self, context: Context) -> None:
        self.context, self.config, self.snapshot = context, context.config, context.snapshot
        self.experiment, self.plan, self.results = context.experiment, context.plan, context.results

        stamp = self.stamp = StampStage(context)
        # In an order in which they can run.
        self.mask = MaskStage(context)
        self.coverage = CoverageStage(context)
        self.first_check = FirstCheckStage(context)
        self.coadd_weights = CoaddWeightsStage(context, self.coverage, self.mask)
        ready = Preparations(self.coverage, self.first_check, self.coadd_weights, self.mask)
        self.synfast = SynfastStage(context)
        self.reobserve = ReobserveStage(context, ready, self.synfast)
        taking_spectra = OneStepStage if self.snapshot.in_one_step else SpectraStage
        self.spectra = taking_spectra(context, ready, self.reobserve)
        self.mask_alone = MaskAloneStage(context, self.mask)
        sums = ColumnSums(self.spectra, self.mask_alone)
        self.refine = RefineStage(context, sums, self.mask)
        self.average = AverageStage(context, sums, self.refine)

        self.reference_check = ReferenceCheckStage(context)
        self.reference_maps = ReferenceMapsStage(context, self.reference_check)
        self.reference_spectra = ReferenceSpectraStage(
            context, self.reference_maps, self.first_check
        )
        self.reference = ReferenceStage(
            context, stamp, self.reference_check, self.reference_spectra, self.average
        )

        self.matrix = MatrixStage(context, stamp, self.average, self.reference, self.mask)
        self.validate = ValidateStage(context, stamp, self.average, self.matrix)
        self.leakage = LeakageStage(context, ready)
        self.simulate_data = SimulateDataStage(context)
        self.split_skies = SplitSkiesStage(context, ready)
        of_data = self.leakage, self.simulate_data, self.split_skies
        self.bandpowers = BandpowersStage(context, stamp, self.matrix, self.average, *of_data)
        self.likelihood = LikelihoodStage(context, stamp, self.bandpowers)
        shown = self.first_check, self.reference, self.matrix, self.validate, self.bandpowers
        self.report = ReportStage(context, stamp, *shown)

        context.observer_seconds = self.first_check.seconds
        every = [stage for stage in vars(self).values() if isinstance(stage, Stage)]
        self.by_rule = {stage.rule: stage for stage in every}
        #: Those that compute something, which is all but `stamp`.
        self.stages = [stage for stage in every if stage is not stamp]
        self.product_stages = [stage for stage in every if isinstance(stage, ProductStage)]

    @classmethod
    def load(cls, path: str | Path) -> "Run":
        """As its jobs see it."""
        context = Context.load(path)
        context.experiment.kept = context.kept
        return cls(context)

    @property
    def batches(self) -> list[Batch]:
        return self.context.batches

    @property
    def reference_draws(self) -> ReferenceDraws:
        return self.context.reference_draws

    def jobs(self) -> Iterator[tuple[Stage, Wildcards]]:
        """Every job but the stamps, in an order in which they can run, as far as they are known."""
        return jobs_of(self.stages)

    def intermediates(self) -> Iterator[Path]:
        """Every file under `work` that this run makes or may read."""
        return (path for stage in self.stages for path in stage.intermediates())


def last_run(results: str | Path) -> Run | None:
    """The run that last started jobs in a results folder."""
    return next((Run(context) for context, _ in earlier_runs(results)), None)
