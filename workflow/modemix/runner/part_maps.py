"""How the maps of one part of the data are named in an intermediate file."""

from collections.abc import Iterator
from dataclasses import dataclass

from modemix.observe.coadd import ReceiverMaps
from modemix.runner.store import Stored
from modemix.spectra import Array


@dataclass(frozen=True)
class StoredMaps:
    """One label's maps of a `part`. Those of the whole data have None for that."""

    stored: Stored
    part: str | None
    label: str

    @property
    def pixels(self) -> Array:
        return self.stored[f"{self.part or self.label}/pixels"]

    @property
    def normal(self) -> Array | None:
        return self.stored.get(f"{self.part}/normal")

    @property
    def maps(self) -> Array:
        return self.stored[_maps_name(self.part, self.label)]

    def slabs(self) -> Iterator[Array]:
        return self.stored.slabs(_maps_name(self.part, self.label))


def _maps_name(part: str | None, label: str) -> str:
    return f"{part}/{label}/maps" if part else f"{label}/maps"


def part_arrays(
    part: str | None, observed: ReceiverMaps, counts: dict[str, int]
) -> Iterator[tuple[str, Array]]:
    """`counts` says how many of the maps each label has. With no `part` there is one label."""
    yield f"{part or next(iter(counts))}/pixels", observed.pixels
    if (normal := observed.normal) is not None:
        yield f"{part}/normal", normal
    maps, done = observed.maps, 0
    for label, count in counts.items():
        yield _maps_name(part, label), maps[:, :, done : done + count]
        done += count
