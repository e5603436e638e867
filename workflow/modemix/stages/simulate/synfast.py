"""The rule `synfast`: draw the a_ℓm of a batch of skies, for all receivers."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache, partial

from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.runner.stage import Stage, Wildcards
from modemix.runner.store import Stored, write_arrays
from modemix.sky.skies import Draws
from modemix.spectra import Array
from modemix.transfer.columns.simulate import in_runs


class SynfastStage(Stage):
    rule = "synfast"
    path = "work/skies/{fingerprint}/{batch}.npz"
    wildcards = ("batch",)

    def __post_init__(self) -> None:
        super().__post_init__()
        #: Whether a batch's skies have been used. The stage that uses them sets it.
        self.is_spent: Callable[[Batch], bool] = lambda batch: False

    @cached_property
    def fingerprint(self) -> str:
        return self.context.fingerprints.skies

    def jobs(self) -> Iterable[Wildcards]:
        is_read = self.config.reobserved and not self.context.snapshot.in_one_step
        batches = self.context.batches if is_read else []
        return [(batch.name,) for batch in batches]

    def cost(self, *words: str) -> Cost:
        return self.context.costs.synfast(Batch.named(words[0]))

    def is_done(self, *words: str) -> bool:
        """The file is deleted once it has been used."""
        return self.output(*words).exists() or self.is_spent(Batch.named(words[0]))

    def work(self, *words: str) -> None:
        def arrays() -> Iterator[tuple[str, Array]]:
            for draws in self.plan.draws(Batch.named(words[0]).pieces.values()):
                yield f"{draws.label}/{draws.indices.start}", draws.alm()
            yield "amplitude", draws.amplitude

        write_arrays(self.output(*words), arrays())

    def read(self, batch: Batch) -> list[Draws]:
        """A finished job that is forced to run again finds the file deleted, and draws anew."""
        if not self.output(batch.name).exists():
            return list(self.plan.draws(batch.pieces.values()))
        stored = Stored(self.output(batch.name), shared=True)
        read, amplitude = lru_cache(maxsize=1)(stored.__getitem__), stored["amplitude"]
        averaged = self.plan.is_averaged(batch.family)
        return [
            Draws(
                piece.label,
                piece.multipoles,
                indices,
                amplitude,
                partial(read, f"{piece.label}/{indices.start}"),
                averaged,
            )
            for piece, indices in in_runs(list(batch.pieces.values()), averaged)
        ]
