"""What a config asks to have simulated: its columns, and the skies that each one takes."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from modemix.config import Config, inputs, parts
from modemix.config.experiment import Experiment
from modemix.estimate.mask import longitude_span
from modemix.files.rereading import beam_is_read_anew, theory_is_read_anew
from modemix.planning.batches import Batch
from modemix.planning.fingerprints import Digests, fingerprint
from modemix.simulate import draw_skies
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import classes_for
from modemix.sky.skies import Draws
from modemix.spectra import LMIN
from modemix.transfer.columns import BIN, ELL, TEST, Column, column


def file_contents(config: Config, digests: Digests) -> dict[str, str]:
    """A hash of each spectrum, mask, beam and map that a config names."""
    data, files = config.data, config.mask_files
    theories = [config.fiducial, *(test.spectrum for test in config.validation.values())]
    theories += [data.simulate.sky] if data and data.simulate else []
    theories = [one for one in theories if one.path not in parts.BUILT_IN_SPECTRA]
    if data:
        files += [file for band in data.splits for file in data.files(band)]
        files += [data.template.file] if data.template else []
    paths = [*(one.path for one in theories), *(one.path for one in files)]
    contents = {f"file:{path}": digests.of(path) for path in paths}
    for one in theories:
        if theory_is_read_anew(**one.model_dump()):
            contents[f"file:{one.path}"] = fingerprint(digests.of(one.path), "C_l")
    for receiver in config.receivers:
        if beam := receiver.beam_file:
            content = contents[f"file:{beam.path}"] = digests.of(beam.path)
            if beam_is_read_anew(lmax=config.input_length - 1, **beam.model_dump()):
                contents[f"beam:{receiver.name}"] = fingerprint(
                    content, beam.facts_without({"path"})
                )
    return contents


def sampling_classes(experiment: Experiment) -> int | None:
    """How many classes stratified skies need on this mask. None for Gaussian skies."""
    if experiment.config.sampling == "gaussian":
        return None
    return classes_for(min(map(longitude_span, experiment.weights)))


def column_set_of(kind: str) -> str:
    """The set of columns that a kind of matrix is built from."""
    return "bins" if kind in ("binned", "function") else kind


class Plan:
    """`contents` holds the `file_contents`, and `classes` is the `sampling_classes`."""

    def __init__(
        self, experiment: Experiment, contents: Mapping[str, str], classes: int | None
    ) -> None:
        self.experiment, self.config = experiment, experiment.config
        self._contents, self._classes = contents, classes

    def content(self, setting: Any) -> Any:
        """A file's hash, and how it is read, in place of its name. Other settings stay."""
        if isinstance(setting, parts.MapFile):
            content, reading = self.content(setting.path), setting.reading()
            return [content, reading] if reading else content
        is_name = isinstance(setting, str)
        return self._contents.get(f"file:{setting}", setting) if is_name else setting

    def beam_facts(self, receiver: parts.Receiver) -> tuple[Any, float]:
        """What a receiver's beam depends on."""
        file = receiver.beam_file
        content = self._contents.get(f"beam:{receiver.name}", file and self.content(file.path))
        return content, receiver.fwhm

    def template_facts(self) -> tuple[Any, float, str | None]:
        """What the temperature template depends on."""
        assert self.config.data and self.config.data.template
        template = self.config.data.template
        file = template.file.model_copy(update={"units": None})
        return self.content(file), template.fwhm, template.file.units

    def theory_fingerprint(self, source: parts.TheoryFile) -> str:
        return fingerprint(self.content(source.path), source.facts_without({"path"}))

    @cached_property
    def test_families(self) -> dict[str, str]:
        """The family of each test spectrum, by its name."""
        tests = self.config.validation.items()
        return {name: f"{TEST}-{self.theory_fingerprint(one.spectrum)[:8]}" for name, one in tests}

    @cached_property
    def column_sets(self) -> dict[str, list[Column]]:
        """The columns that are averaged together, as bins, interp, full and tests."""
        config, budget = self.config, self.config.realizations
        bins = f"{BIN}-{self.theory_fingerprint(config.fiducial)[:8]}"
        ranges = {
            "bins": (bins, config.input_bins.ranges),
            "interp": (ELL, [(ell, ell + 1) for ell in config.nodes]),
            "full": (ELL, [(ell, ell + 1) for ell in range(LMIN, config.input_length)]),
        }
        sets = {
            name: [column(family, Multipoles(*ends), budget, self._classes) for ends in spans]
            for name, (family, spans) in ranges.items()
            if name in map(column_set_of, config.kinds)
        }
        sky, families = Multipoles(LMIN, config.sky_lmax + 1), self.test_families
        tests = [column(families[n], sky, one.skies, None) for n, one in config.validation.items()]
        return sets | ({"tests": tests} if tests else {})

    @property
    def columns(self) -> list[Column]:
        """Every column once, with the most draws that any set wants of it."""
        ordered = sorted(one for columns in self.column_sets.values() for one in columns)
        return list({one.label: one for one in ordered}.values())

    def draws(self, batch: Batch) -> Iterator[Draws]:
        """The a_ℓm of a batch, with the pixel window but no beam."""
        config, length = self.config, max(member.high for member in batch.members)
        spectra = None
        if batch.family.startswith(BIN):
            spectra = inputs.theory(config.fiducial, length, "fiducial")
        elif batch.family.startswith(TEST):
            name = next(n for n, family in self.test_families.items() if family == batch.family)
            spectra = self.experiment.test_spectra(name)
        window = self.experiment.pixel_window(length - 1)
        return draw_skies(list(batch.pieces.values()), config.seed, window, spectra)
