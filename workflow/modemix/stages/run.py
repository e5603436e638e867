"""One run: its settings, its batches, and where each file goes.

The head process fixes all this before any job starts, and jobs read it from a snapshot. Editing
the config during a run therefore changes nothing until the next one.
"""

import json
import re
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from modemix.config import Config, parse_config, parts
from modemix.config.experiment import Experiment
from modemix.errors import InputError
from modemix.files.atomic import write_text
from modemix.planning.batches import BIN, ELL, TEST, Batch, Column, column
from modemix.sky.multipoles import Multipoles
from modemix.spectra import LMIN
from modemix.stages.fingerprints import ALGORITHMS, Digests, Fingerprints, fingerprint

SNAPSHOT_VARIABLE = "MODEMIX_RUN"
FORMAT_VERSION = 1


@dataclass
class Snapshot:
    """All that the head process found out."""

    contents: dict[str, str] = field(default_factory=dict)  #: see `Fingerprints`
    files: dict[str, list[Any]] = field(default_factory=dict)  #: see `Digests`
    classes: int | None = None
    batches: list[str] = field(default_factory=list)
    sizes: dict[str, Any] = field(default_factory=dict)  #: see `cost.Sizes`
    warnings: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.time)


def slug(text: str) -> str:
    """Users' text, reduced to what is safe in a file name and a shell."""
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[-40:] or "x"


class Run:
    def __init__(self, config: Config, snapshot: Snapshot) -> None:
        self.config, self.snapshot = config, snapshot
        self.results = Path(config.results)
        self.work = self.results / "work"
        self.experiment = Experiment(config, self.work / "scratch")
        self.prints = Fingerprints(config, snapshot.contents)

    @classmethod
    def load(cls, path: str | Path) -> "Run":
        saved = json.loads(Path(path).read_text(encoding="utf-8"))
        if saved["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: a newer modemix wrote it. Upgrade modemix.")
        config = parse_config(saved["config"], path, check_files=False)
        return cls(config, Snapshot(**saved["snapshot"]))

    def save(self) -> Path:
        path = self.work / "runs" / f"{self.snapshot.started:.6f}.json"
        settings, snapshot = self.config.model_dump(mode="json"), asdict(self.snapshot)
        saved = {"format_version": FORMAT_VERSION, "config": settings, "snapshot": snapshot}
        write_text(path, json.dumps(saved))
        return path

    def require_same_inputs(self) -> None:
        """Stop a job whose result would not be what its fingerprint says."""
        digests = Digests(self.snapshot.files)
        for name, known in self.snapshot.files.items():
            if digests.of(name) != known[3]:
                raise InputError(f"{name}: it changed during the run. Run the same command again.")

    # What is simulated

    @cached_property
    def families(self) -> dict[str, str]:
        """The family of each test spectrum, by its name."""
        tests = self.config.validation.items()
        return {name: f"{TEST}-{self.prints.theory(test.spectrum)[:8]}" for name, test in tests}

    @cached_property
    def gathers(self) -> dict[str, list[Column]]:
        """The sets of columns that are averaged together: bins, interp, full and tests."""
        config, classes = self.config, self.snapshot.classes
        bins = f"{BIN}-{self.prints.theory(config.fiducial)[:8]}"
        ranges = {
            "bins": (bins, config.input_bins.ranges),
            "interp": (ELL, [(ell, ell + 1) for ell in config.nodes]),
            "full": (ELL, [(ell, ell + 1) for ell in range(LMIN, config.input_length)]),
        }
        gathers = {
            name: [
                column(family, Multipoles(*ends), config.realizations, classes) for ends in spans
            ]
            for name, (family, spans) in ranges.items()
            if name in map(self.source_of, config.kinds)
        }
        sky = Multipoles(LMIN, config.sky_lmax + 1)
        tests = [
            column(self.families[n], sky, test.skies, None) for n, test in config.validation.items()
        ]
        return gathers | ({"tests": tests} if tests else {})

    @staticmethod
    def source_of(kind: str) -> str:
        """The gather that a kind of matrix is built from."""
        return "bins" if kind in ("binned", "function") else kind

    @property
    def columns(self) -> list[Column]:
        """Every column once, with the most draws that any gather wants of it."""
        ordered = sorted(one for gather in self.gathers.values() for one in gather)
        return list({one.label: one for one in ordered}.values())

    @cached_property
    def batches(self) -> list[Batch]:
        return [Batch.named(name) for name in self.snapshot.batches]

    def batches_of(self, gather: str) -> list[Batch]:
        labels = {one.label for one in self.gathers[gather]}
        return [batch for batch in self.batches if labels.intersection(batch.pieces)]

    # Where files go. Receivers are known to Snakemake by tags, which hold their fingerprints.

    def _tags(self, print_of: Any) -> dict[str, parts.Receiver]:
        return {f"{slug(one.name)}-{print_of(one)}": one for one in self.config.receivers}

    @cached_property
    def tags(self) -> dict[str, dict[str, parts.Receiver]]:
        """For each folder under `work`, the receiver of each tag."""
        prints, data = self.prints, self.config.data
        masked = self._tags(lambda one: fingerprint(prints.receiver(one), prints.mask))
        return {
            "coverage": self._tags(prints.scan),
            "checks": self._tags(prints.observer),
            "kept": self._tags(prints.receiver),
            "maps": masked,
            "leakage": self._tags(prints.leakage) if data and data.template else {},
        }

    def tag(self, folder: str, receiver: parts.Receiver) -> str:
        return next(tag for tag, one in self.tags[folder].items() if one == receiver)

    @property
    def maps_folder(self) -> str:
        """Kept maps hold every observed pixel; temporary ones only those in the mask."""
        return "kept" if self.config.keeps_maps else "maps"

    def skies(self, batch: str) -> Path:
        return self.work / "skies" / self.prints.skies / f"{batch}.npz"

    def coverage(self, tag: str) -> Path:
        return self.work / "coverage" / tag / "coverage.npz"

    def check(self, tag: str) -> Path:
        return self.work / "checks" / tag / "check.npz"

    def leakage(self, tag: str) -> Path:
        return self.work / "leakage" / tag / "leakage.npz"

    def maps(self, tag: str, batch: str, modes: str, folder: str | None = None) -> Path:
        return self.work / (folder or self.maps_folder) / tag / f"{batch}.{modes}.npz"

    def maps_to_read(self, receiver: parts.Receiver, batch: str, modes: str) -> Path:
        """Kept maps are used where they exist, even once no more are being kept."""
        kept = self.maps(self.tag("kept", receiver), batch, modes, "kept")
        return (
            kept if kept.exists() else self.maps(self.tag(self.maps_folder, receiver), batch, modes)
        )

    @property
    def shares(self) -> Path:
        return self.work / "shares" / self.prints.bands / "shares.npz"

    def spectra(self, batch: str) -> Path:
        return self.work / "spectra" / self.prints.spectra / f"{batch}.npz"

    @cached_property
    def gather_prints(self) -> dict[str, str]:
        return {
            name: fingerprint(
                ALGORITHMS["average"],
                self.prints.spectra,
                [(one.label, one.count) for one in columns],
            )
            for name, columns in self.gathers.items()
        }

    def average(self, gather: str) -> Path:
        return self.work / "averages" / self.gather_prints[gather] / f"{gather}.npz"

    @property
    def simulated_splits(self) -> Path:
        return self.work / "splits" / self.prints.data / "splits.npz"

    def matrix(self, pair: str, kind: str, folder: str = "matrices") -> Path:
        return self.results / folder / pair / f"{kind}.fits"

    @property
    def validation(self) -> Path:
        return self.results / "validation" / "validation.json"

    @property
    def bandpowers(self) -> Path:
        return self.results / "bandpowers" / "bandpowers.fits"

    @property
    def report(self) -> Path:
        return self.results / "report.html"

    def output(self, rule: str, *words: str) -> Path:
        """What the job of a rule and its wildcards writes. Of several files, it is the last."""
        paths: dict[str, Callable[..., Path]] = {
            "stamp": self.stamp,
            "cover": self.coverage,
            "check": self.check,
            "weigh": lambda: self.shares,
            "synfast": self.skies,
            "reobserve": self.maps,
            "spectra": self.spectra,
            "average": lambda _fingerprint, gather: self.average(gather),
            "matrix": lambda kind: self.matrix(list(self.config.pairs)[-1], kind),
            "validate": lambda: self.validation,
            "leakage": self.leakage,
            "simulate_data": lambda: self.simulated_splits,
            "bandpowers": lambda: self.bandpowers,
            "report": lambda: self.report,
        }
        return paths[rule](*words)

    def log(self, rule: str, *words: str) -> Path:
        return self.results / "logs" / rule / f"{'.'.join(words) or rule}.log"

    @cached_property
    def product_prints(self) -> dict[str, str]:
        """Products keep their names, so a stamp file tells Snakemake when their settings change."""
        config, prints = self.config, self.prints
        common = (
            prints.estimator,
            prints.theory(config.fiducial),
            config.binning.edges,
            config.bin_weights,
        )
        products = {
            kind: fingerprint(
                ALGORITHMS["matrix"],
                self.gather_prints[self.source_of(kind)],
                common,
                config.cross_inputs,
                config.interp.method if kind == "interp" else None,
            )
            for kind in config.kinds
        }
        matrices = dict(products)
        if config.validation:
            tests = self.gather_prints["tests"], list(config.validation)
            products["validation"] = fingerprint(ALGORITHMS["validate"], matrices, tests)
        if config.data:
            subtract = config.data.simulate and config.data.simulate.subtract_leakage
            products["bandpowers"] = fingerprint(matrices, prints.data, subtract)
        return products | {"report": fingerprint(ALGORITHMS["report"], products)}

    def stamp(self, product: str) -> Path:
        return self.work / "stamps" / f"{product}.{self.product_prints[product]}"
