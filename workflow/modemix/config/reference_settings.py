"""The config's `reference` section: the real pipeline, or pairs of maps that it has made."""

import glob
import re
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    SerializeAsAny,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from modemix.config.parts import Theory, TheoryFile
from modemix.files.maps.reading import MapReading
from modemix.observe import OBSERVERS
from modemix.observe.kind import ObserverKind
from modemix.observe.pairs import OutputFiles, path_of, placeholders
from modemix.observe.users import NamedSplits
from modemix.settings import KeyProblem, Whole, locate_pattern, tag

_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 20, 3, 10_000


def _pattern(pattern: str, info: ValidationInfo) -> str:
    placeholders(pattern)
    plain = re.sub(r"\{(\w+)[^{}]*\}", r"{\1}", pattern)
    return locate_pattern(plain, info).removesuffix(plain) + pattern


def _observer(given: Any, info: ValidationInfo) -> Any:
    return None if given is None else OBSERVERS.parse(given, info)


Pattern = Annotated[str, AfterValidator(_pattern)]
Spectra = Annotated[
    Annotated[Theory, Tag(tag("one"))]
    | Annotated[list[Theory], Field(min_length=1), Tag(tag("several"))],
    Discriminator(lambda value: tag("several" if isinstance(value, list | tuple) else "one")),
]


class Reference(MapReading):
    """The real pipeline as an `observer`, or maps that it has made as `input` and `output`. The
    reading keys, `splits`, `first` and `empty` are those of such maps.
    """

    observer: Annotated[SerializeAsAny[ObserverKind] | None, BeforeValidator(_observer)] = None
    """The real pipeline, of any kind. With `maps`, `modemix export` writes its skies."""
    realizations: Annotated[Whole, Field(ge=_FEWEST_DRAWS, le=_MOST_DRAWS)] | None = None
    """How many draws, each observed as pure T, E and B. By default there are 20, or as many as the
    inputs show.
    """
    spectrum: Spectra | None = None
    """What they are drawn from, by default the `fiducial`. The correction is right for that sky, or
    for each of a list such as `[lcdm, dust]`, which then share the draws.
    """
    input: Pattern | None = None
    """The pattern of the skies' files, with `{mode}` for T, E or B, `{index}`, and perhaps
    `{receiver}`.
    """
    output: Pattern | None = None
    """That of the pipeline's maps of them, perhaps with `{split}` too."""
    empty: Pattern | None = None
    """The pipeline's map of an empty sky, if that is not zero."""
    splits: list[int | str] | None = None
    """Their names or number."""
    first: Annotated[Whole, Field(ge=0)] | None = None
    """The first index, if it is neither 0 nor 1."""

    @field_validator("splits", mode="before")
    @classmethod
    def _named(cls, splits: Any) -> Any:
        return NamedSplits.checked(splits)

    @property
    def spectra(self) -> list[TheoryFile]:
        """Those that are given."""
        return (
            self.spectrum if isinstance(self.spectrum, list) else [*filter(None, [self.spectrum])]
        )

    @model_validator(mode="after")
    def _enough_for_each(self) -> Self:
        if any(one in self.spectra[:index] for index, one in enumerate(self.spectra)):
            raise KeyProblem("spectrum", "it lists a sky twice. Keep one.")
        if (least := _FEWEST_DRAWS * len(self.spectra)) > (self.realizations or _DRAWS):
            raise KeyProblem(
                "realizations", f"each sky needs {_FEWEST_DRAWS}. Give {least} or more."
            )
        return self

    @model_validator(mode="after")
    def _usable(self) -> Self:
        of_pairs = ("input", "output", "empty", "splits", "first", *MapReading.model_fields)
        if self.observer:
            for key in (key for key in of_pairs if getattr(self, key) is not None):
                raise KeyProblem(
                    key, "it is for pairs of maps. Remove it, or put it under reference.observer."
                )
            return self
        if not (self.input and self.output):
            raise ValueError(
                "give the real pipeline as `observer`, or its `input` and `output` maps."
            )
        if self.spectrum:
            raise KeyProblem("spectrum", "the input maps have theirs. Remove this key.")
        for key in ("input", "output", "empty"):
            self._check_pattern(key)
        if self.input == self.output:
            raise KeyProblem("output", "it names the inputs. Name the maps made from them.")
        return self

    def _check_pattern(self, key: str) -> None:
        if (pattern := getattr(self, key)) is None:
            return
        needed = {"mode", "index"} if key != "empty" else set()
        needed |= {"split"} if self.splits and key != "input" else set()
        found = placeholders(pattern) - {"receiver"}
        if lacking := needed - found:
            raise KeyProblem(
                key, f"it has no {{{min(lacking)}}}, so maps would share a name. Add it."
            )
        if spare := found - needed:
            cure = "List them under splits, or remove it." if key != "input" else "Remove it."
            raise KeyProblem(key, f"it cannot have {{{min(spare)}}} here. {cure}")

    def counted(self, receiver: str) -> "Reference":
        """With its number of draws, and for pairs the first index, as the files show them."""
        if not self.input:
            return self.model_copy(update={"realizations": self.realizations or _DRAWS})
        if self.realizations and self.first is not None:
            return self

        def is_there(index: int) -> bool:
            paths = (
                path_of(str(self.input), mode=mode, index=index, receiver=receiver)
                for mode in "TEB"
            )
            return any(path.is_file() for path in paths)

        # No index has more files than the pattern has, so a gap is found and reported as missing.
        wild = re.sub(r"\{\w+[^{}]*\}", "*", glob.escape(self.input))
        reach = min(_MOST_DRAWS, 2 * len(glob.glob(str(path_of(wild)))) + 2)  # noqa: PTH207
        start = self.first or 0
        found = [index for index in range(start, start + reach) if is_there(index)]
        first = min(found[0], 1) if found and self.first is None else start
        count = self.realizations or max(found[-1] + 1 - first if found else 0, _FEWEST_DRAWS)
        return self.model_copy(update={"first": first, "realizations": count})

    @property
    def pipeline(self) -> ObserverKind:
        """The real pipeline, also where it is only files."""
        if self.observer:
            return self.observer
        keys: dict[str, Any] = {
            "output": self.output,
            "empty": self.empty,
            "first": self.first or 0,
        }
        return OutputFiles(
            splits=self.splits, subtract_empty=bool(self.empty), **keys, **self.reading()
        )
