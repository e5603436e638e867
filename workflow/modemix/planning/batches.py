"""How the draws of all columns are cut into batches, each of which is one job's work."""

import re
from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

from modemix.config.parts import Jobs
from modemix.errors import InputError
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import most_draws, nested_in, sampling_named
from modemix.transfer.columns.column import ELL, TEST, Column, ColumnDraws, modes_of, span

BATCH_PATTERN = r"([a-z0-9-]+)_([a-z0-9]+)_([\dr.+-]+)_r(\d+)-(\d+)_m(\d)"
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
    #: If the members differ in their draws: those of each, within [start, stop).
    spans: tuple[range, ...] = ()

    @classmethod
    def of(
        cls, family: str, sampling: str, draws: Mapping[Multipoles, range], modes_per_job: int
    ) -> "Batch":
        start, stop = min(one.start for one in draws.values()), max(o.stop for o in draws.values())
        spans = tuple(draws.values()) if len(set(draws.values())) > 1 else ()
        return cls(family, sampling, tuple(draws), start, stop, modes_per_job, spans)

    @property
    def _each(self) -> Iterator[tuple[Multipoles, range]]:
        spans = self.spans or [range(self.start, self.stop)] * len(self.members)
        return zip(self.members, spans, strict=True)

    @property
    def name(self) -> str:
        # Runs of single multipoles are written 2..9, and draws of their own as in 7r4-8.
        words, before = list[str](), None
        for member, own in self._each:
            draws = f"r{own.start}-{own.stop}" * (own != range(self.start, self.stop))
            if self.family == ELL and before == (member.low, own):
                words[-1] = f"{re.split('[.r]', words[-1])[0]}..{member.low}{draws}"
            else:
                words.append(span(member) + draws)
            before = member.high, own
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
        draws: dict[Multipoles, range] = {}
        for word, _, own in (word.partition("r") for word in match[3].split("+")):
            ends = [int(number) for number in re.findall(r"\d+", word)]
            singles = (Multipoles(ell, ell + 1) for ell in range(ends[0], ends[-1] + 1))
            indices = range(*map(int, own.split("-") if own else match.group(4, 5)))
            draws |= dict.fromkeys([Multipoles(*ends)] if "-" in word else singles, indices)
        return cls.of(match[1], match[2], draws, int(match[6]))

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
        for member, own in self._each:
            indices = range(own.start, min(own.stop, most_draws(self.sampling, member) or own.stop))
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


def _missing(column: Column, taken: Iterable[range], size: int) -> Iterator[range]:
    """The draws that are not `taken`, at most `size` at a time."""
    for gap in _gaps(column.count, taken):
        # Exact columns of different lengths share a batch, which ends each at its own.
        open_ended = column.is_exact and gap.stop == column.count
        for start in range(gap.start, gap.stop, size):
            yield range(start, start + size if open_ended else min(start + size, gap.stop))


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


def _fitting_draws(column: Column, jobs: Jobs, fits: Callable[[Batch], bool] | None) -> int:
    """How many of one column's draws share a job: the most that fit, and at least one."""

    def is_too_large(count: int) -> bool:
        draws = {column.multipoles: range(count)}
        return bool(fits and not fits(Batch.of(column.family, column.sampling, draws, jobs.modes)))

    most = min(wanted := _draws_per_job(column, jobs), column.count)
    return max(1, bisect(range(1, most), False, key=is_too_large)) if is_too_large(most) else wanted


def plan_batches(
    columns: list[Column],
    begun: Iterable[Batch],
    jobs: Jobs,
    fits: Callable[[Batch], bool] | None = None,
) -> list[Batch]:
    """Batches that hold every draw of the `columns` once, reusing those already `begun`.

    New ones are cut to what `fits` in memory.
    """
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

    waiting: dict[tuple[str, str, int | range], dict[Multipoles, range]] = defaultdict(dict)
    for one in sorted(columns):
        size = _fitting_draws(one, jobs, fits)
        for place, draws in enumerate(_missing(one, taken[one.label], size)):
            # Nested columns each grow in their own steps, and share batches all the same.
            alike = place if nested_in(one.sampling) else draws
            waiting[one.family, one.sampling, alike][one.multipoles] = draws
    for (family, sampling, _), members in waiting.items():
        some: dict[Multipoles, range] = {}
        batch_of = partial(Batch.of, family, sampling, modes_per_job=jobs.modes)
        for member, draws in members.items():
            larger = batch_of(some | {member: draws})
            if some and not (_fits(larger, jobs) and (not fits or fits(larger))):
                batches.append(batch_of(some))
                some = {}
            some[member] = draws
        batches.append(batch_of(some))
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
