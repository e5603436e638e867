"""What a stage of the workflow declares: its files, inputs, fingerprint, resources and work.

The rules, `modemix status`, `modemix clean`, the plan and the job's entry point all ask the stages.
"""

import logging
import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar, TypeAlias

from modemix.config import parts
from modemix.errors import InputError
from modemix.experiment.observing import Observing, Prepared
from modemix.observe.ranks import Ranks
from modemix.planning.cost import Cost
from modemix.runner.context import Context
from modemix.runner.store import write_arrays
from modemix.spectra import Array

log = logging.getLogger("modemix")
#: The files that a job reads, by the stage that makes them.
Inputs: TypeAlias = dict["Stage", list[Path]]
Wildcards: TypeAlias = tuple[str, ...]


def still_needed(inputs: Inputs, *results: Path) -> Inputs:
    """A job's inputs. Once one of its `results` exists, those that are gone are not needed.

    Snakemake would otherwise rerun a finished job whenever another job has that input remade.
    """
    if not any(result.exists() for result in results):
        return inputs
    return {stage: [path for path in paths if path.exists()] for stage, paths in inputs.items()}


@dataclass(eq=False)
class Stage(ABC):
    """One rule. Its jobs differ in their `words`: a value for each of the `wildcards`.

    Its other fields are the stages whose files it reads.
    """

    context: Context

    rule: ClassVar[str]
    #: What a job writes, under the results folder. Besides the wildcards, it may hold the stage's
    #: `fingerprint`, so that a change of settings never meets a stale file nor destroys an old one.
    path: ClassVar[str]
    wildcards: ClassVar[Wildcards] = ()
    #: Raise it when a change to the code alters the stage's results. Those of the simulation
    #: itself are in `planning/dependencies.py`.
    version: ClassVar[int] = 1
    #: Whether a second copy of a job takes the first one's output, and does not repeat its work.
    keeps_spare: ClassVar[bool] = False

    def __post_init__(self) -> None:
        context = self.context
        self.config, self.experiment, self.plan = context.config, context.experiment, context.plan
        self._threads, self._ranks = 1, Ranks()

    @abstractmethod
    def work(self, *words: str) -> None:
        """Do one job."""

    def jobs(self) -> Iterable[Wildcards]:
        """The jobs that this config needs."""
        return [()]

    def inputs(self, *words: str) -> Inputs:
        return {}

    def cost(self, *words: str) -> Cost:
        """What a job asks a scheduler for."""
        return self.context.stage_costs.of(self.rule)

    @cached_property
    def fingerprint(self) -> str:
        """Of all that its outputs depend on, if that is the same for all of its jobs."""
        return ""

    def output(self, *words: str) -> Path:
        """What a job writes. Of several files, it is the last."""
        named = {"fingerprint": self.fingerprint} | dict(zip(self.wildcards, words, strict=True))
        return self.context.results / self.path.format_map(named)

    def patterns(self) -> list[Path]:
        """Its outputs as Snakemake takes them."""
        return [self.output(*(f"{{{name}}}" for name in self.wildcards))]

    def log(self, *words: str) -> Path:
        return self.context.results / "logs" / self.rule / f"{'.'.join(words) or self.rule}.log"

    def is_done(self, *words: str) -> bool:
        return self.output(*words).exists()

    def folders(self) -> list[Path]:
        """Where its intermediates are, those of other settings too."""
        return [self.context.results.joinpath(*self.path.split("/")[:2])]

    def intermediates(self) -> Iterable[Path]:
        """The files in its `folders` that this run makes or may read."""
        return (self.output(*words) for words in self.jobs())

    def share_among(self, threads: int, ranks: Ranks) -> None:
        """Take note of a job's threads and MPI ranks. Only re-observation uses more than one."""
        if ranks.size > 1 and (alone := [k for k in self.config.observers if not k.uses_ranks]):
            raise InputError(
                f"mpi: the {alone[0].kind} observer cannot share a job among ranks. "
                "Remove mpi and tasks from the profile; a command can start its own ranks."
            )
        self._threads, self._ranks = threads, ranks

    def _observing(self, skies: int, prepared: Prepared) -> Observing:
        """For a job that re-observes so many skies, on its threads and ranks."""
        threads, ranks = self._threads, self._ranks
        log.info("%d skies, %d threads, rank %d of %d", skies, threads, ranks.rank, ranks.size)
        return Observing(
            self.experiment, self.plan.splitting, prepared, threads=threads, ranks=ranks
        )

    def _write(self, arrays: Iterable[tuple[str, Array]], *words: str) -> None:
        """Every rank works through the `arrays`, and the first writes them."""
        if self._ranks.rank == 0:
            write_arrays(self.output(*words), arrays)
        else:
            deque(arrays, maxlen=0)


def jobs_of(stages: Iterable[Stage]) -> Iterator[tuple[Stage, Wildcards]]:
    return ((stage, words) for stage in stages for words in stage.jobs())


class Tags(dict[str, parts.Receiver]):
    """Receivers by their tags, which stand for them in paths: a plain name and a fingerprint."""

    def __init__(
        self, receivers: Iterable[parts.Receiver], fingerprint: Callable[[parts.Receiver], str]
    ) -> None:
        def slug(text: str) -> str:
            return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[-40:] or "x"

        super().__init__({f"{slug(one.name)}-{fingerprint(one)}": one for one in receivers})
        self._tags = {one.name: tag for tag, one in self.items()}

    def of(self, receiver: parts.Receiver) -> str:
        return self._tags[receiver.name]


class ReceiverStage(Stage):
    """A stage with a job for each receiver, whose tag holds the job's fingerprint."""

    wildcards: ClassVar[Wildcards] = ("receiver",)

    @abstractmethod
    def is_needed(self, receiver: parts.Receiver) -> bool:
        """Whether this config has a job for it."""

    @abstractmethod
    def fingerprint_of(self, receiver: parts.Receiver) -> str: ...

    @cached_property
    def tags(self) -> Tags:
        return Tags(self.config.receivers, self.fingerprint_of)

    def jobs(self) -> Iterable[Wildcards]:
        return [(self.tags.of(one),) for one in filter(self.is_needed, self.config.receivers)]

    def file(self, receiver: parts.Receiver) -> Path:
        return self.output(self.tags.of(receiver))

    def files(self, *receivers: parts.Receiver) -> list[Path]:
        """Those that this config makes."""
        return [*map(self.file, filter(self.is_needed, receivers))]
