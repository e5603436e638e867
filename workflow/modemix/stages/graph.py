"""Which files each job reads. The rules take their inputs from here."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from modemix.planning.batches import Batch
from modemix.stages.run import Run

_CHECKED = ("python", "command", "matrix")


def _needs(paths: Iterable[Path], *results: Path) -> list[str]:
    """A job's inputs. Once one of its `results` exists, those that are gone are not needed.

    Snakemake would otherwise rerun a finished job whenever another job has that input remade.
    """
    finished = any(result.exists() for result in results)
    return [str(path) for path in paths if not finished or path.exists()]


class Graph:
    def __init__(self, run: Run) -> None:
        self.run, self.config = run, run.config

    def _coverage(self, receivers: Iterable[object]) -> list[Path]:
        if self.config.observer.kind != "timestream":
            return []
        return [
            self.run.coverage(tag)
            for tag, one in self.run.tags["coverage"].items()
            if one in receivers
        ]

    def gates(self, receiver: object) -> Iterator[Path]:
        """What must be done before a receiver observes anything."""
        yield self.run.shares
        yield from self._coverage([receiver])
        if self.config.check_observer and self.config.observer.kind in _CHECKED:
            yield from (
                self.run.check(tag)
                for tag, one in self.run.tags["checks"].items()
                if one == receiver
            )

    def weigh(self) -> list[str]:
        return _needs(self._coverage(self.config.receivers), self.run.shares)

    def reobserve(self, tag: str, batch: str, modes: str) -> list[str]:
        run = self.run
        inputs = [run.skies(batch), *self.gates(run.tags[run.maps_folder][tag])]
        return _needs(inputs, run.maps(tag, batch, modes), run.spectra(batch))

    def spectra(self, batch: str) -> list[str]:
        run, groups = self.run, Batch.named(batch).mode_groups
        maps = [
            str(run.maps_to_read(one, batch, modes))
            for one in self.config.receivers
            for modes in groups
        ]
        return [*maps, *_needs([run.shares], run.spectra(batch))]

    def average(self, gather: str) -> list[str]:
        run = self.run
        return _needs(
            (run.spectra(batch.name) for batch in run.batches_of(gather)), run.average(gather)
        )

    def matrix(self, kind: str) -> list[str]:
        return [str(self.run.average(self.run.source_of(kind))), str(self.run.stamp(kind))]

    def matrices(self) -> list[str]:
        return [
            str(self.run.matrix(pair, kind))
            for pair in self.config.pairs
            for kind in self.config.kinds
        ]

    def validate(self) -> list[str]:
        run, finest = self.run, self.config.finest_kind
        averages = [run.average(gather) for gather in ("tests", finest) if gather]
        return [*self.matrices(), *map(str, [*averages, run.stamp("validation")])]

    def leakage(self, tag: str) -> list[str]:
        return _needs(self.gates(self.run.tags["leakage"][tag]), self.run.leakage(tag))

    def bandpowers(self) -> list[str]:
        run, data = self.run, self.config.data
        maps = (
            [run.simulated_splits]
            if data and data.simulate
            else [*map(run.leakage, run.tags["leakage"])]
        )
        shares = [run.shares] if run.tags["leakage"] else []
        return [*self.matrices(), *map(str, [*maps, *shares, run.stamp("bandpowers")])]

    def targets(self) -> list[str]:
        """Stamps too: Snakemake does not make a missing input of an output that exists."""
        stamps = map(self.run.stamp, self.run.product_prints)
        return [*self.products(), *map(str, [self.run.report, *stamps])]

    def products(self) -> list[str]:
        """Every product but the report."""
        run, config = self.run, self.config
        others = [run.validation] * bool(config.validation) + [run.bandpowers] * bool(config.data)
        return [*self.matrices(), *map(str, others)]
