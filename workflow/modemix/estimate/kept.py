"""What a large mask takes long to give is made once for a run, and read by its other jobs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

_Value = TypeVar("_Value")
#: Gives an array or an `Operator` by its name, or None if it has not been kept.
Kept: TypeAlias = Callable[[str], Any]


def nothing_kept(name: str) -> None:
    return None


class kept_property(cached_property[_Value]):
    """A `cached_property` that first asks its owner's `kept`."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is not None and (found := instance.kept(self.attrname)) is not None:
            vars(instance)[self.attrname] = found
        return super().__get__(instance, owner)


def made_by(owner: object) -> dict[str, Any]:
    """Those of its `kept_property`s that it has worked out."""
    each = vars(owner).items()
    return {n: one for n, one in each if isinstance(getattr(type(owner), n, None), kept_property)}
