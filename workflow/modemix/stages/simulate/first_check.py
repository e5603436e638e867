"""The rule `check`: try a user's observer on a few skies, and time it."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from modemix.config import parts
from modemix.files.notes import assumptions, collected
from modemix.grids.pixels import rows_in
from modemix.runner.stage import ReceiverStage
from modemix.runner.store import Stored, write_arrays
from modemix.spectra import Array


class FirstCheckStage(ReceiverStage):
    rule = "check"
    path = "work/checks/{receiver}/check.npz"

    def is_needed(self, receiver: parts.Receiver) -> bool:
        return self.config.check_observer and self.config.observer_of(receiver).is_checked

    def fingerprint_of(self, receiver: parts.Receiver) -> str:
        return self.context.fingerprints.observer(receiver)

    def intermediates(self) -> Iterable[Path]:
        """`modemix check` makes them even where the workflow does not."""
        return map(self.output, self.tags)

    def work(self, *words: str) -> None:
        with collected() as notes:
            checkup = self.experiment.first_check(self.tags[words[0]])
        seconds = np.array([checkup.seconds_per_call, checkup.seconds_per_map])
        problems = np.array(checkup.problems, dtype=str)
        assert checkup.picture is not None
        arrays = {"seconds": seconds, "warnings": problems, "picture": checkup.picture}
        arrays["assumptions"] = np.array(assumptions(notes), dtype=str)
        write_arrays(
            self.output(*words), [*arrays.items(), ("pixels", self.experiment.weighted_pixels)]
        )

    def picture(self, receiver: parts.Receiver) -> Array | None:
        """See `Checkup`. It is NaN outside the mask that the check was made on."""
        stored = self._finished().get(receiver.name)
        if stored is None or "picture" not in stored:
            return None
        rows = rows_in(stored["pixels"], self.experiment.pixels)
        return np.where(rows[:, None] >= 0, stored["picture"][:, rows], np.nan)

    def _finished(self) -> dict[str, Stored]:
        paths = {receiver.name: self.output(tag) for tag, receiver in self.tags.items()}
        return {name: Stored(path) for name, path in paths.items() if path.exists()}

    def seconds(self) -> tuple[float, float] | None:
        """The slowest receiver's time per call and per map, once all have been measured."""
        if not all(path.exists() for path in self.files(*self.config.receivers)):
            return None
        found = [stored["seconds"] for stored in self._finished().values()]
        return tuple(np.max(found, axis=0).tolist()) if found else None

    def assumptions(self) -> list[str]:
        """Those made in reading the maps that a command returns. One receiver's stand for all."""
        found = (stored.get("assumptions") for stored in self._finished().values())
        return next(([*map(str, texts)] for texts in found if texts is not None), [])

    def warnings(self) -> Iterator[str]:
        for name, stored in self._finished().items():
            yield from (f"Warning, receiver {name}: {text}" for text in stored["warnings"])
