"""Mark a product's settings as the current ones. Its name stays, so Snakemake could not tell."""

from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path

from modemix.runner.stage import Stage, Wildcards


class StampStage(Stage):
    rule = "stamp"
    path = "work/stamps/{product}.{fingerprint}"
    wildcards = ("product",)

    def __post_init__(self) -> None:
        super().__post_init__()
        #: Each stage of products adds what gives their fingerprints.
        self.sources: list[Callable[[], dict[str, str]]] = []

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """Of every product, by its name."""
        return {name: value for source in self.sources for name, value in source().items()}

    def jobs(self) -> Iterable[Wildcards]:
        return [(product,) for product in self.fingerprints]

    def output(self, *words: str) -> Path:
        (product,) = words
        name = self.path.format(product=product, fingerprint=self.fingerprints[product])
        return self.context.results / name

    def work(self, *words: str) -> None:
        output = self.output(*words)
        output.parent.mkdir(parents=True, exist_ok=True)
        for old in output.parent.glob(f"{output.stem}.*"):
            old.unlink()
        output.touch()
