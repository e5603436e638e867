"""How the maps of one part of the data, a split or a sample, are named in an intermediate file."""

from collections.abc import Iterator

from modemix.observe.interface import Observed
from modemix.runner.store import Stored
from modemix.spectra import Array


def part_arrays(
    part: str, observed: Observed, counts: dict[str, int]
) -> Iterator[tuple[str, Array]]:
    """`counts` says how many of the maps each label has, in their order."""
    yield f"{part}/pixels", observed.pixels
    if observed.normal is not None:
        yield f"{part}/normal", observed.normal
    done = 0
    for label, count in counts.items():
        yield f"{part}/{label}/maps", observed.maps[:, :, done : done + count]
        done += count


def read_part(stored: Stored, part: str, label: str, *, binned: bool) -> Observed:
    """One label's maps. If they are `binned`, they come with their N."""
    normal = stored[f"{part}/normal"] if binned else None
    return Observed(stored[f"{part}/pixels"], stored[f"{part}/{label}/maps"], normal)
