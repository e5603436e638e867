"""How the draws of all columns are cut into batches, each of which is one job's work."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from modemix.config.parts import Jobs
from modemix.errors import InputError
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import is_exact, sampling_named
from modemix.transfer.columns.column import ELL, TEST, Column, ColumnDraws, modes_of, span

BATCH_PATTERN = r"([a-z0-9-]+)_([a-z0-9]+)_([\d.+-]+)_r(\d+)-(\d+)_m(\d)"
#: The full matrix of a 12-day flight takes about 3,000.
MOST_JOBS = 100_000
_LONGEST_NAME = 150


@dataclass(frozen=True)
class Batch:
    """Draws [start, stop) of some columns. Its name says all that, so a file name is enough."""

    family: str
    sampling: str
    members: tuple[Multipoles, ...]
    start: int
    stop: int
    modes_per_job: int

    @property
    def name(self) -> str:
        # Runs of single multipoles are written 2..9.
        words: list[str] = []
        for before, member in zip((None, *self.members), self.members, strict=False):
            if self.family == ELL and before and before.high == member.low:
                words[-1] = f"{words[-1].split('..')[0]}..{member.low}"
            else:
                words.append(span(member))
        draws = f"r{self.start}-{self.stop}"
        return f"{self.family}_{self.sampling}_{'+'.join(words)}_{draws}_m{self.modes_per_job}"

    @staticmethod
    def is_name(name: str) -> bool:
        return bool(re.fullmatch(BATCH_PATTERN, name))

    @classmethod
    def named(cls, name: str) -> "Batch":
        match = re.fullmatch(BATCH_PATTERN, name)
        if not match:
            raise ValueError(f"{name} is not the name of a batch")
        members: list[Multipoles] = []
        for word in match[3].split("+"):
            ends = [int(number) for number in re.findall(r"\d+", word)]
            if "-" in word:
                members.append(Multipoles(*ends))
            else:
                members += [Multipoles(ell, ell + 1) for ell in range(ends[0], ends[-1] + 1)]
        return cls(match[1], match[2], tuple(members), int(match[4]), int(match[5]), int(match[6]))

    @property
    def modes(self) -> str:
        return modes_of(self.family)

    @property
    def mode_groups(self) -> list[str]:
        """The modes of each of a receiver's jobs."""
        step = self.modes_per_job
        return [self.modes[start : start + step] for start in range(0, len(self.modes), step)]

    @property
    def pieces(self) -> dict[str, ColumnDraws]:
        """Each column's draws, by its label."""
        pieces = []
        for member in self.members:
            most = member.real_coefficients if is_exact(self.sampling) else self.stop
            indices = range(self.start, min(self.stop, most))
            pieces.append(ColumnDraws(self.family, self.sampling, member, indices))
        return {piece.label: piece for piece in pieces}

    @property
    def draws(self) -> int:
        return sum(len(piece.indices) for piece in self.pieces.values())


def _gaps(count: int, taken: Iterable[range]) -> Iterator[range]:
    position = 0
    for done in sorted(taken, key=lambda indices: indices.start):
        yield range(position, min(done.start, count))
        position = done.stop
    yield range(position, count)


def _fits(batch: Batch, jobs: Jobs) -> bool:
    """Exact columns are short, so more of them share a job, up to the same number of draws."""
    short = (
        batch.sampling == "exact"
        and jobs.columns > 1
        and batch.draws <= jobs.columns * jobs.realizations
    )
    return (short or len(batch.members) <= jobs.columns) and len(batch.name) <= _LONGEST_NAME


def _draws_per_job(column: Column, jobs: Jobs) -> int:
    # A test sky is one map where a column's draw is three, and its family has one member.
    return jobs.realizations * (jobs.columns * jobs.modes if column.is_test else 1)


def count_jobs(columns: list[Column], jobs: Jobs, receivers: int) -> int:
    """About how many jobs `plan_batches` leads to, found without making the batches."""
    total = 0.0
    for one in columns:
        pieces, groups = -(-one.count // _draws_per_job(one, jobs)), -(-3 // jobs.modes)
        total += (
            pieces * (2 + receivers)
            if one.is_test
            else pieces * (2 + receivers * groups) / jobs.columns
        )
    return round(total)


def require_few_jobs(columns: list[Column], jobs: Jobs, receivers: int) -> None:
    """Refuse more than `MOST_JOBS`, and name sizes that make a fifth as many."""
    if (count := count_jobs(columns, jobs, receivers)) <= MOST_JOBS:
        return
    most, better = max(column.count for column in columns), jobs.model_copy(update={"modes": 3})
    while count_jobs(columns, better, receivers) > MOST_JOBS / 5 and better.columns < 10**6:
        grow_columns = better.realizations >= most or better.realizations >= 100 * better.columns
        key = "columns" if grow_columns else "realizations"
        grown = 2 * better.columns if grow_columns else min(10 * better.realizations, most)
        better = better.model_copy(update={key: grown})
    raise InputError(
        f"jobs: these sizes make about {count:,} jobs, over the limit of {MOST_JOBS:,}: Snakemake "
        f"would take minutes to list them. Set jobs: {{columns: {better.columns}, realizations: "
        f"{better.realizations}, modes: 3}}, which gives the same matrices in about "
        f"{count_jobs(columns, better, receivers):,} jobs."
    )


def plan_batches(columns: list[Column], begun: Iterable[Batch], jobs: Jobs) -> list[Batch]:
    """Batches that hold every draw of the `columns` once, reusing those already `begun`."""
    wanted = {column.label: column.count for column in columns}
    taken: dict[str, list[range]] = defaultdict(list)
    batches = []
    for batch in begun:
        useful = {
            label: piece.indices
            for label, piece in batch.pieces.items()
            if piece.indices.start < wanted.get(label, 0)
        }
        overlaps = any(
            new.start < old.stop and old.start < new.stop
            for label, new in useful.items()
            for old in taken[label]
        )
        if useful and not overlaps:
            batches.append(batch)
            for label, indices in useful.items():
                taken[label].append(indices)

    waiting: dict[Batch, list[Multipoles]] = defaultdict(list)
    for one in sorted(columns):
        size = _draws_per_job(one, jobs)
        for gap in _gaps(one.count, taken[one.label]):
            for start in range(gap.start, gap.stop, size):
                # Exact columns of different lengths share a batch, which ends each at its own.
                open_ended = one.is_exact and gap.stop == one.count
                stop = start + size if open_ended else min(start + size, gap.stop)
                waiting[Batch(one.family, one.sampling, (), start, stop, jobs.modes)].append(
                    one.multipoles
                )
    for empty, members in waiting.items():
        batch = empty
        for member in members:
            grown = replace(batch, members=(*batch.members, member))
            if batch.members and not _fits(grown, jobs):
                batches.append(batch)
                grown = replace(empty, members=(member,))
            batch = grown
        batches.append(batch)
    # The first draws of every column come first, so that a preview is possible early. Test skies
    # come last, and are observed while the matrices are built.
    return sorted(batches, key=lambda b: (b.family.startswith(TEST), b.start, b.family, b.members))


def complete_part(column: Column, batches: Iterable[Batch]) -> Column:
    """The column cut down to the whole skies or rounds, from its first on, that `batches` hold."""
    held = [batch.pieces[column.label].indices for batch in batches if column.label in batch.pieces]
    count = next((gap.start for gap in _gaps(column.count, held) if gap), column.count)
    sampling = sampling_named(column.sampling)
    while 0 < count < column.count and sampling.cell(count)[0] == sampling.cell(count - 1)[0]:
        count -= 1
    return replace(column, count=count)
