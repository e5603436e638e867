"""The whole config, and the checks between its keys."""

import re
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    SerializeAsAny,
    ValidationInfo,
    field_validator,
    model_validator,
)

from modemix.bins import Bins
from modemix.config import parts
from modemix.config.data_settings import Data
from modemix.config.geometry import AnyGeometry
from modemix.config.own_observers import named_splits, require_alike, require_paired, require_usable
from modemix.config.precision import AnyPrecision, Choosable, chosen_tests, keys_not_set
from modemix.config.reference_settings import Reference
from modemix.estimate import ESTIMATORS
from modemix.estimate.interface import EstimatorKind
from modemix.files.notes import note
from modemix.grids import Grid, Healpix
from modemix.observe.kind import ObserverKind
from modemix.settings import FRAMES, Count, KeyProblem, Section, Whole, added, frame_name, lower
from modemix.spectra import LMIN

Estimator = Annotated[SerializeAsAny[EstimatorKind], BeforeValidator(ESTIMATORS.parse)]
MatrixKind = Annotated[Literal["binned", "interp", "function", "full"], BeforeValidator(lower)]
_RECEIVERS = [
    parts.Receiver(name=f"r{index + 1}", band=band, fwhm=fwhm)
    for index, (band, fwhm) in enumerate(3 * [("95", 41)] + 3 * [("150", 29)])
]
_LMAX, _MOST_FOR_FUNCTION = 800, 2000


class Config(Section):
    """Every setting of an analysis."""

    results: str = "results"
    """The output folder. Spaces work, and quotes, braces and `$` are refused."""
    seed: Annotated[Whole, Field(ge=0)] = 1
    """The random seed of all simulated skies."""
    nside: Annotated[Whole, Field(ge=4, le=4096)] | None = 128
    """The HEALPix resolution of all maps. It is None with a `geometry`."""
    geometry: AnyGeometry = added(None)
    """A CAR map's file, of which only the header is read, in place of `nside`."""
    lmax: Annotated[Whole, Field(ge=2)] | None = None
    """The highest multipole of the observed spectra. By default it is 800, or the grid's band limit
    if that is less: 3·nside − 1, or 180° over a CAR pixel's side.
    """
    frame: Literal["equatorial", "galactic", "ecliptic"] = "equatorial"
    """The maps' coordinates. A mask in another frame is rotated, and a sky is refused."""
    mask: parts.Mask = parts.MaskBox()
    """The pixels' weights when spectra are taken: a box, a map's file or `full_sky`. The default is
    the box `{ra: [18, 80], dec: [-55, -15]}`.
    """
    bins: parts.BinEdges = parts.EvenBins()
    """Even bins, a list of edges, pairs of limits, or a file. A bin holds its lower edge and not
    its upper one.
    """
    bin_weights: Literal["uniform", "dl"] = "uniform"
    """How C_ℓ is averaged in a bin: with equal weights, or with weights ∝ ℓ(ℓ+1)."""
    buffer: Annotated[Whole, Field(ge=0)] = 50
    """How many multipoles above the last bin are simulated, since their power leaks into the bins.
    None above `lmax` is.
    """
    fiducial: parts.Theory = parts.TheoryFile(path="lcdm")
    """The model sky that J_bb′ and F_ℓ are measured with: `lcdm`, `dust` or a file."""
    matrices: Annotated[list[MatrixKind], Field(min_length=1)] = Field(
        default=["binned", "interp", "function"]
    )
    """Which kinds of matrix to build. With `data`, `binned` and an ℓ-by-ℓ matrix are always built,
    and up to ℓ = 2000 `function` too.
    """
    precision: AnyPrecision = added(None)
    """The largest error of the matrices, in σ of one sky. modemix then chooses `realizations`,
    `sampling`, `control_variate`, the nodes, `observer.thin` and `validation`, unless you set them.
    """
    max_maps: Count | None = added(None)
    """The most maps that each receiver makes, for each split. Without `precision` they are all
    spent, where they lower the error most.
    """
    chosen: list[Choosable] | None = added(None)
    """Filled in by modemix: the keys that it chooses, since you did not set them."""
    realizations: Annotated[Count, Field(le=10**6)] = 100
    """How many draws are averaged for each column. Each is observed as pure T, E and B. Stratified
    sampling may use fewer.
    """
    sampling: Literal["gaussian", "stratified"] = "gaussian"
    """How skies are drawn. `stratified` gives far smaller errors from as many skies."""
    control_variate: bool = False
    """Also pass each sky through the mask alone, which lowers the errors with no more
    re-observation.
    """
    cross_inputs: Literal["measured", "geometric_mean"] = "measured"
    """Whether the response to TE, EB and TB is measured, or approximated as in the paper."""
    both_orders: Annotated[bool | Literal["auto"], BeforeValidator(lower)] = added("auto")
    """Whether E₁B₂ and B₁E₂ between two bands get rows of their own, and likewise TE and TB. `auto`
    is for bands with unlike observers, and for up to four bands of your own pipeline.
    """
    interp: parts.Interp = parts.Interp()
    """Which multipoles J^interp simulates, and how it fills in the others."""
    receivers: Annotated[list[parts.Receiver], Field(min_length=1)] = _RECEIVERS
    """Each has its own beam and is re-observed by itself. Those of a band are co-added, and every
    pair of bands gets its own matrices.
    """
    pixel_window: bool = True
    """Whether the simulated skies are averaged over each pixel, as real maps are."""
    aliasing: bool = added(False)
    """Also measure the power that the pixels fold down from above the grid's band limit, and put it
    in the windows and the covariance.
    """
    observer: parts.Observer = Field(default=None, validate_default=True)
    """What turns a simulated sky into the map that your experiment would make of it. Choose one
    with its key `kind`.
    """
    check_observer: bool = True
    """Try a user's observer on a few skies before the costly work."""
    estimator: Estimator = Field(default=None, validate_default=True)
    """What turns maps into spectra. It is part of J, so choose the `kind` that you use on your
    data.
    """
    jobs: parts.Jobs = parts.Jobs()
    """How the simulations are cut into jobs."""
    keep_maps: bool = False
    """Keep the re-observed maps, so that a new mask or `lmax` needs no re-observation."""
    validation: dict[str, parts.TestSkies] = Field(
        default={"lcdm": 500, "dust": 300}, validate_default=True
    )
    """How many independent skies of each spectrum the matrices are tested on, or `{}` for none."""
    data: Data | None = None
    """The split maps to make corrected bandpowers from."""
    reference: Reference | None = None
    """A slow real pipeline, whose few maps correct the matrices of a fast `observer`."""

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, given: Any) -> Any:
        tidy = super()._tidy(given)  # type: ignore[operator]
        if not isinstance(tidy, dict):
            return tidy
        if tidy.get("chosen") is None and (tidy.get("precision") or tidy.get("max_maps")):
            tidy["chosen"] = keys_not_set(tidy)
        return tidy if tidy.get("geometry") is None else {"nside": None} | tidy

    @model_validator(mode="wrap")
    @classmethod
    def _with_what_is_chosen_at_once(cls, given: Any, handler: Any) -> Any:
        config = handler(given)
        tests = chosen_tests(config.precision, config.max_maps)
        values = {"sampling": "stratified", "control_variate": True, "validation": tests}
        return config.model_copy(update={k: one for k, one in values.items() if config.chooses(k)})

    @model_validator(mode="wrap")
    @classmethod
    def _bins_of_a_file_end_at_lmax(cls, given: Any, handler: Any) -> Any:
        """A file of bins often runs to the pixels' limit, and SOOPERCOOL cuts it at its lmax."""
        config, keys = handler(given), given if isinstance(given, dict) else {}
        bins = {lower(key): value for key, value in keys.items()}.get("bins")
        path = next(iter(bins.values())) if parts.keys_of(bins) == {"path"} else bins  # type: ignore[union-attr]
        stop = 1 + min(
            filter(None, [config.lmax, config.estimator.highest_multipole]), default=10**9
        )
        if isinstance(path, str) and config.binning.edges[0] < stop < config.binning.edges[-1]:
            note.left("%s: its bins go on past ℓ = %d, and are cut there", path, stop - 1)
            edges = [edge for edge in config.binning.edges if edge < stop]
            return config.model_copy(update={"bins": [*edges, stop]})
        return config

    @field_validator("reference")
    @classmethod
    def _counted(cls, reference: Reference | None, info: ValidationInfo) -> Reference | None:
        receivers = info.data.get("receivers")
        return reference.counted(receivers[0].name) if reference and receivers else reference

    @field_validator("validation", mode="before")
    @classmethod
    def _name_is_spectrum(cls, tests: Any) -> Any:
        if not isinstance(tests, dict):
            return tests or {}
        return {
            (lower(name) if lower(name) in parts.BUILT_IN_SPECTRA else name): (
                test if isinstance(test, dict) else {"skies": test, "spectrum": str(name)}
            )
            for name, test in tests.items()
            if test != 0
        }

    @field_validator("matrices", mode="before")
    @classmethod
    def _one_or_many(cls, kinds: Any) -> Any:
        return [kinds] if isinstance(kinds, str) else kinds

    @field_validator("results")
    @classmethod
    def _plain_path(cls, path: str) -> str:
        if not path.strip() or not path.isprintable() or re.search(r"""^[~-]|[{}$"'`\\]""", path):
            raise ValueError(
                f"Snakemake cannot pass {path!r} to its jobs. Use a path with no quotes, braces, "
                "backslashes or $, that does not start with ~ or -."
            )
        return path

    @field_validator("nside")
    @classmethod
    def _power_of_two(cls, nside: int | None) -> int | None:
        if nside and nside & (nside - 1):
            raise ValueError(f"it is {nside}. Use a power of 2.")
        return nside

    @model_validator(mode="after")
    def _one_grid(self) -> Self:
        if not self.geometry:
            if self.nside is None:
                raise KeyProblem("nside", "it is empty. Give a power of 2, or a geometry.")
            return self
        if self.nside:
            raise KeyProblem("geometry", "nside is given too. Keep one of them.")
        if self.geometry.frame != FRAMES[self.frame]:
            own = frame_name(self.geometry.frame)
            raise KeyProblem(
                "frame", f"it is {self.frame}, but the geometry's axes are {own}. Set frame: {own}."
            )
        real = self.reference and self.reference.observer
        kinds = {"observer": self.observer, "estimator": self.estimator, "reference.observer": real}
        kinds |= {f"receivers[{i}].observer": one.observer for i, one in enumerate(self.receivers)}
        for key, kind in kinds.items():
            if kind and kind.needs_healpix:
                raise KeyProblem(f"{key}.kind", f"the geometry is CAR, but {kind.needs_healpix}")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        name = "this geometry" if self.geometry else f"nside {self.nside}"
        if self.output_lmax > (limit := self.grid.highest_lmax):
            raise KeyProblem("lmax", f"{name} ends at ℓ = {limit}. Lower it, or {self._finer}.")
        if (last := self.estimator.highest_multipole or 0) > self.output_lmax:
            raise KeyProblem(
                "estimator.nlmax",
                f"it is {last}, beyond lmax = {self.output_lmax}. Lower it, or raise lmax, which "
                f"can reach {limit if self.geometry else '3·nside − 1'}.",
            )
        names = [receiver.name for receiver in self.receivers]
        if len({name.lower() for name in names}) < len(names):
            raise KeyProblem("receivers", f"the names {names} repeat. Give each its own.")
        if self.flies and self.frame != "equatorial":
            raise KeyProblem("frame", "the built-in scans make equatorial maps. Remove this key.")
        if self.data and self.data.simulate and not self.flies:
            raise KeyProblem(
                "data.simulate",
                "only the built-in flight or a survey makes data. Give data.splits.",
            )
        if self.data and (unknown := set(self.data.splits) - set(self.bands)):
            raise KeyProblem(
                "data.splits",
                f"no receiver has the band {min(unknown)}. Use {', '.join(self.bands)}.",
            )
        return self

    @model_validator(mode="after")
    def _observers_go_together(self) -> Self:
        others = {"reference": self.reference, "data.simulate": self.data and self.data.simulate}
        for receiver in self.receivers:
            require_usable(receiver, self.observer_of(receiver), others)
        for band in self.bands:
            require_alike(self.receivers_in(band), self.observer_of)
        splits = self.data.splits.items() if self.data else ()
        require_paired({b: (self.receivers_in(b)[0].instrument, len(own)) for b, own in splits})
        if not self.usual_receivers and (self.observer.reads_exports or self.uses_observer_hits):
            raise KeyProblem(
                "observer", "it is needed, but every receiver has its own. Leave one without."
            )
        if self.both_orders is True and (obstacle := self.against_both_orders):
            raise KeyProblem("both_orders", f"they cannot be measured with {obstacle}. Remove one.")
        return self

    @property
    def against_both_orders(self) -> str | None:
        """The setting, if any, with which only their mean can be measured."""
        obstacles = {
            "a reference": self.reference,
            "the spice program": self.estimator.acts_on_maps,
            "cross_inputs: geometric_mean": self.cross_inputs != "measured",
            "this interp.method": self.interp.method != "shift",
        }
        return next((name for name, is_set in obstacles.items() if is_set), None)

    def observer_of(self, receiver: parts.Receiver) -> ObserverKind:
        """Its own, or else the config's."""
        return receiver.observer or self.observer

    def observer_in(self, band: str) -> ObserverKind:
        """That of its first receiver, whose abilities and splits the others share."""
        return self.observer_of(self.receivers_in(band)[0])

    @property
    def usual_receivers(self) -> list[parts.Receiver]:
        """Those that use the config's `observer`."""
        return [one for one in self.receivers if not one.observer]

    @property
    def reobserved(self) -> list[parts.Receiver]:
        """The receivers that have jobs of re-observation."""
        return [one for one in self.receivers if not one.is_unfiltered]

    @property
    def observers(self) -> list[ObserverKind]:
        """That of each receiver that is `reobserved`."""
        return [*map(self.observer_of, self.reobserved)]

    def instrument_of(self, band: str) -> Any:
        """The same for bands whose like-numbered splits may share noise, if they have as many."""
        first, kind = self.receivers_in(band)[0], self.observer_in(band)
        source = getattr(kind, "pointing", None) or kind.built_in_flight
        return first.instrument or (first.reobserve_data, named_splits(kind) or source or kind)

    @model_validator(mode="after")
    def _precision_can_be_judged(self) -> Self:
        if not self.is_adaptive:
            return self
        approximate = {
            "interp.method": self.interp.method != "shift",
            "cross_inputs": self.cross_inputs != "measured",
        }
        for key in (key for key, is_set in approximate.items() if is_set):
            raise KeyProblem(
                key,
                "the paper's approximation has an error that no skies lower, so no precision can "
                "be stated. Remove it, or remove precision and max_maps.",
            )
        if self.realizations < 4 and not self.chooses("realizations"):
            raise KeyProblem("realizations", "so few show no error. Give 4 or more, or remove it.")
        if self.observer.reads_exports and not self.max_maps:
            raise KeyProblem(
                "precision",
                "the maps observer gets all its skies at once, so none can be added where they "
                "are needed. Set max_maps too, and the run states the precision that they reach.",
            )
        return self

    @property
    def is_adaptive(self) -> bool:
        """Whether modemix chooses the columns."""
        return bool(self.precision or self.max_maps)

    def chooses(self, key: str) -> bool:
        """Whether a key is left to modemix."""
        return self.is_adaptive and key in (self.chosen or ())

    @property
    def limiting_keys(self) -> list[str]:
        """Those that the user has set, and that bound how well a matrix can be measured."""
        return [key for key in ("realizations", "interp.nodes") if not self.chooses(key)]

    @model_validator(mode="after")
    def _reference_can_correct(self) -> Self:
        if not self.reference:
            return self
        if self.observer.reads_exports:
            raise KeyProblem(
                "observer.kind",
                "a stand-in must be fast, and callable. Put the maps observer under `reference`.",
            )
        if self.data and self.data.simulate:
            raise KeyProblem(
                "data.simulate",
                "the stand-in would make these data, and the matrices are the real pipeline's. "
                "Give data.splits.",
            )
        if self.data and self.data.template:
            raise KeyProblem(
                "data.template",
                "only the stand-in would re-observe it, and so subtract the wrong leakage. Remove "
                "it: the matrices then correct for the real pipeline's.",
            )
        return self

    @model_validator(mode="after")
    def _weight_maps_are_used(self) -> Self:
        for band in self.bands:
            given = [one.weight_map for one in self.receivers_in(band) if one.weight_map]
            kinds = self.pipelines_with_weight_maps(band)
            if given and not kinds:
                raise KeyProblem(
                    "receivers", "a timestream observer finds its own weights. Remove weight_map."
                )
            if 0 < len(given) < len(self.receivers_in(band)):
                raise KeyProblem(
                    "receivers", f"only some in band {band} have a weight_map. Give it to all."
                )
            if any(file.has_splits for file in given) and not all(map(named_splits, kinds)):
                raise KeyProblem(
                    "receivers",
                    "a weight_map has {split}, but an observer has no splits. Remove it.",
                )
        return self

    def pipelines_with_weight_maps(self, band: str) -> list[ObserverKind]:
        """Of a band's observer and the reference's, those that cannot weigh their own receivers."""
        kinds = [self.observer_in(band), *([self.reference.pipeline] if self.reference else [])]
        return [kind for kind in kinds if not kind.has_coverage]

    def weight_files(self, receiver: parts.Receiver) -> list[Path]:
        """All that its `weight_map` stands for."""
        if not (file := receiver.weight_map):
            return []
        splits = [
            one
            for kind in self.pipelines_with_weight_maps(receiver.band)
            for one in named_splits(kind) or [None]
        ]
        return list(dict.fromkeys(file.file(receiver.name, split) for split in splits))

    @model_validator(mode="after")
    def _masks_can_be_made(self) -> Self:
        if self.uses_observer_hits and not self.observer.has_coverage:
            raise KeyProblem(
                "mask.hits",
                f"the {self.observer.kind} observer does not tell its hits. Give a file of them.",
            )
        side = self.grid.pixel_side
        for mask in self.shapings:
            for key, least in (("apodize", side), ("smooth_hits", 2 * side)):
                if 0 < (width := getattr(mask, key)) < least:
                    raise KeyProblem(
                        f"mask.{key}",
                        f"it is {width:g}°, but the pixels are {side:.2g}° wide. Give more than "
                        f"{least:.2g}, in degrees, or {self._finer}.",
                    )
        return self

    def require_fitting_bins(self) -> None:
        """Refuse bins or nodes beyond the multipoles. Estimating a map's spectra needs neither."""
        top = self.binning.edges[-1] - 1
        if top > (last := self.estimator.highest_multipole or top):
            raise KeyProblem(
                "bins",
                f"they reach ℓ = {top}, beyond estimator.nlmax = {last}. "
                "Use fewer bins, or raise nlmax.",
            )
        if top > self.output_lmax:
            raise KeyProblem(
                "bins",
                f"they reach ℓ = {top}, beyond lmax = {self.output_lmax}. "
                "Use fewer bins, or raise lmax"
                f"{', on finer pixels' if self.geometry else ' and nside'}.",
            )
        ends_early = (self.estimator.highest_multipole or self.input_length) < self.input_length - 1
        by_fourier = self.interp.method != "shift" and not self.estimator.needs_bins
        fills_in_outputs = by_fourier or self.estimator.acts_on_maps
        interpolates = "interp" in self.kinds or (self.is_adaptive and "full" not in self.kinds)
        if interpolates and ends_early and fills_in_outputs:
            raise KeyProblem(
                "estimator.nlmax",
                "it cuts off the responses that this J^interp is interpolated from. Set lmax to "
                "the same value, or build the full matrix in place of interp.",
            )
        beyond = [ell for ell in self.interp.nodes if ell >= self.input_length]
        if beyond and self.interp.nodes != parts.Interp().nodes and interpolates:
            raise KeyProblem(
                "interp.nodes",
                f"{beyond[0]} is beyond the last input, ℓ = {self.input_length - 1}. "
                "Remove it, or raise buffer.",
            )

    @property
    def grid(self) -> Grid:
        """The HEALPix nside, or the CAR geometry."""
        return self.geometry.grid if self.geometry else Healpix(self.nside or 0)

    @property
    def _finer(self) -> str:
        return "use finer pixels" if self.geometry else "raise nside"

    @property
    def flies(self) -> bool:
        """Whether an observer is the built-in flight."""
        return any(kind.built_in_flight is not None for kind in self.observers)

    @property
    def masks(self) -> list[parts.OneMask]:
        """The settings for the temperature and polarization weights."""
        if isinstance(self.mask, parts.TwoMasks):
            return [self.mask.temperature, self.mask.polarization]
        return [self.mask, self.mask]

    @property
    def shapings(self) -> list[parts.Shaping]:
        """Those of the `masks` that can have hits or a taper."""
        return [mask for mask in self.masks if isinstance(mask, parts.Shaping)]

    @property
    def mask_files(self) -> list[parts.MapFile]:
        named = (mask for mask in self.masks if isinstance(mask, str | parts.MapFile))
        files = [parts.as_map_file(mask) for mask in named if mask != "full_sky"]
        return files + [mask.hits_file for mask in self.shapings if mask.hits_file]

    @property
    def uses_observer_hits(self) -> bool:
        return any(mask.hits == parts.OBSERVER for mask in self.shapings)

    @property
    def keeps_maps(self) -> bool:
        return self.keep_maps or self.estimator.acts_on_maps

    @property
    def output_lmax(self) -> int:
        wanted = self.estimator.highest_multipole or 0
        return self.lmax or min(self.grid.band_limit, max(_LMAX, wanted))

    @property
    def sky_lmax(self) -> int:
        """The band limit of test skies. Like the real sky, they go on past the matrix's inputs."""
        return max(self.output_lmax, min(self.grid.band_limit, _LMAX))

    @property
    def binning(self) -> Bins:
        bins = self.bins
        if isinstance(bins, parts.EvenBins):
            bins = [bins.start + bins.width * index for index in range(bins.count + 1)]
        return Bins(tuple(bins), self.bin_weights)

    @property
    def input_length(self) -> int:
        """One more than the highest input multipole."""
        return min(self.binning.edges[-1] + self.buffer, self.output_lmax + 1)

    @property
    def input_bins(self) -> Bins:
        return self.binning.with_guards(self.input_length)

    @property
    def nodes(self) -> list[int]:
        """The multipoles that J^interp simulates. With both ends, none is extrapolated."""
        nodes = {LMIN, self.input_length - 1, *self.interp.nodes}
        nodes |= set(range(LMIN, min(self.interp.exact_below, self.input_length)))
        nodes |= self.center_nodes if self.interp.band_centers else set()
        return sorted(ell for ell in nodes if ell < self.input_length)

    @property
    def center_nodes(self) -> set[int]:
        """The bins' centres, and more at the last bin's spacing."""
        centers = [int(center) for center in self.binning.centers]
        width = self.binning.edges[-1] - self.binning.edges[-2]
        return {*centers, *range(centers[-1], self.input_length - width // 2, width)}

    @property
    def kinds(self) -> list[str]:
        """The matrices to build. Data need J_bb′, an ℓ-by-ℓ matrix for their windows, and F_ℓ."""
        finest = "full" if "full" in self.matrices else "interp"
        implied = ["binned", finest] if self.data else []
        # F_ℓ is only for comparison, and its fit grows as the cube of the multipoles.
        implied += ["function"] * bool(self.data and self.input_length <= _MOST_FOR_FUNCTION)
        # A correction for several skies varies with the true multipole.
        implied += [finest] * bool(self.reference and len(self.reference.spectra) > 1)
        return list(dict.fromkeys([*self.matrices, *implied]))

    @property
    def finest_kind(self) -> str | None:
        """The best ℓ-by-ℓ matrix that is built."""
        return next((kind for kind in ("full", "interp") if kind in self.kinds), None)

    @property
    def bands(self) -> list[str]:
        """Numbered bands in rising order, then named ones."""
        bands = {receiver.band for receiver in self.receivers}
        return sorted(bands, key=lambda b: (float(b) if re.fullmatch(r"\d+\.?\d*", b) else 1e99, b))

    @property
    def pairs(self) -> dict[str, tuple[str, str]]:
        """Each pair of bands, by its name such as 95x150."""
        return {f"{a}x{b}": (a, b) for a, b in combinations_with_replacement(self.bands, 2)}

    def receivers_in(self, band: str) -> list[parts.Receiver]:
        return [receiver for receiver in self.receivers if receiver.band == band]
