"""What receivers with observers of their own must have in common, and what they rule out."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

from modemix.config.parts import Receiver
from modemix.observe.kind import ObserverKind
from modemix.settings import KeyProblem


def named_splits(kind: ObserverKind) -> list[Any]:
    """Those that its settings list. A timestream's `splits` are a switch, and no names."""
    splits = getattr(kind, "splits", None)
    return splits if isinstance(splits, list) else []


def require_alike(band: Sequence[Receiver], observer_of: Callable[[Receiver], Any]) -> None:
    """Refuse receivers of one band that cannot be co-added."""
    traits: dict[str, Callable[[Receiver], Any]] = {
        "have `observer: identity`": lambda one: one.is_unfiltered,
        "have a timestream observer": lambda one: observer_of(one).has_coverage,
        "have these splits": lambda one: named_splits(observer_of(one)),
        "have this instrument": lambda one: one.instrument,
        "have reobserve_data": lambda one: one.reobserve_data,
        "have this beam, as an outside map must": lambda one: one.reobserve_data and one.beam_key,
    }
    for text, trait in traits.items():
        if other := next((one for one in band if trait(one) != trait(band[0])), None):
            raise KeyProblem(
                "receivers",
                f"{band[0].name} and {other.name} are co-added in band {other.band}, but do not "
                f"both {text}. Make them alike, or give each a band of its own.",
            )


def require_paired(bands: Mapping[str, tuple[str | None, int]]) -> None:
    """Of each band: the `instrument` that it names, and how many splits its data have."""
    for (one, (name, count)), (two, (other, others)) in combinations(bands.items(), 2):
        if name and name == other and not 1 < count == others:
            raise KeyProblem(
                "data.splits",
                f"the bands {one} and {two} are of the instrument {name}, and have {count} and "
                f"{others} maps, so the noise that they share cannot be left out. Give both the "
                "same two or more splits, or remove `instrument` if they share no noise.",
            )


def require_usable(receiver: Receiver, kind: ObserverKind, others: dict[str, Any]) -> None:
    """`kind` is the receiver's observer. `others` holds the settings that need one for all."""
    name = receiver.name
    if receiver.observer and kind.reads_exports:
        raise KeyProblem(
            "receivers",
            f"{name} has the maps observer as its own. Make that the config's observer, and give "
            "the other receivers theirs.",
        )
    if receiver.reobserve_data and (kind.reads_exports or named_splits(kind)):
        raise KeyProblem(
            "receivers",
            f"{name} has reobserve_data, but its observer "
            f"{'cannot be called' if kind.reads_exports else 'maps one split at a time'}. Give it "
            "an observer of its own, which maps all your data at once.",
        )
    for key, setting in others.items() if receiver.observer or receiver.reobserve_data else ():
        if setting:
            raise KeyProblem(
                key,
                f"it needs one observer for all receivers, and {name} has "
                f"{'its own' if receiver.observer else 'reobserve_data'}. Remove one of the two.",
            )
