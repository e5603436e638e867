"""An affine pipeline's maps of an empty sky, each made once and kept for all jobs."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from modemix.config import parts
from modemix.observe.interface import Observed, Split
from modemix.planning.fingerprints import fingerprint
from modemix.runner.part_maps import StoredMaps, part_arrays
from modemix.runner.store import Stored, write_arrays


@dataclass(frozen=True)
class EmptyMaps:
    """The first check makes them. Without that check, the first jobs to need them do."""

    work: Path
    pipeline_of: Callable[[parts.Receiver], str]  #: the fingerprint of a receiver's observer

    def __call__(
        self, receiver: parts.Receiver, split: Split | None, make: Callable[[], Observed]
    ) -> Observed:
        path = self.work / "empty" / self.pipeline_of(receiver) / f"{fingerprint(split)}.npz"
        if not path.exists():
            write_arrays(path, part_arrays("0", make(), {"sky": 1}))
        stored = StoredMaps(Stored(path, shared=True), "0", "sky")
        return Observed(stored.pixels, stored.maps)
