"""Corrected bandpowers, with all that a likelihood needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.bandpowers.layout import Layout, some_pairs
from modemix.bandpowers.nulls import NullTest, null_verdict
from modemix.bandpowers.on_request import InBlocks, OnRequest
from modemix.bandpowers.orders import OrderWindows
from modemix.bins import Bins
from modemix.errors import InputError
from modemix.spectra import SPECTRA, Array, as_spectra, dl_factor

_OF_FORMAT_1 = (
    "These bandpowers are of format 1, which has no total covariance. Run the workflow again in "
    "their folder: it keeps the finished re-observation."
)


@dataclass(frozen=True, eq=False)
class Asymmetry:
    """(X₁Y₂ − Y₁X₂)/2 in TE, EB and TB, for each pair of different bands.

    `values` is (such pairs, 3, bins). The covariances are those of `values.ravel()` with
    `cl.ravel()` and then with itself. `windows` has the `OrderWindows` of each pair whose two
    orders were both measured, by its name. In any other pair they are taken to be filtered alike.
    """

    values: Array
    covariance: OnRequest = OnRequest()
    total_covariance: OnRequest = OnRequest()
    windows: dict[str, OrderWindows] = field(default_factory=dict)


def covariance_fields(
    layout: Layout,
    alone: BinBlocks,
    total: BinBlocks,
    asymmetry: Array,
    windows: dict[str, OrderWindows],
) -> dict[str, Any]:
    """Those of `Bandpowers`, from the covariances of noise `alone` and in `total`."""

    def parts(*rows: int) -> list[Any]:
        each = (InBlocks(blocks, *rows) for blocks in (alone, total))
        return [one.dense if one.blocks.is_whole else one for one in each]

    own = dict(zip(("covariance", "total_covariance"), parts(layout.symmetric), strict=True))
    first, second = parts(len(layout), layout.symmetric)
    crossed = layout.crossed and Asymmetry(asymmetry, first, second, windows)
    return own | {"asymmetry": crossed or None}


@dataclass(frozen=True, eq=False, repr=False)
class Bandpowers:
    """Bandpowers of your data, corrected with J_bb′, and what a likelihood needs to use them.

    Get them from `analyze` or `read_bandpowers`. They are averages of C_ℓ, not of D_ℓ. Axes of
    length 6 are in the order TT, EE, BB, TE, EB, TB. Spectra that the data do not hold, such as EE
    for maps of temperature alone, are NaN throughout. So are those of a band of one map with
    itself.

    Attributes
    ----------
    pairs
        The two bands of each pair, by names such as "95x150", in the order of the first axis.
    bins
        The `Bins` of the bandpowers.
    cl
        The corrected bandpowers in μK², (pairs, 6, bins).
    covariance
        The covariance of `cl.ravel()` in μK⁴, (cl.size, cl.size). It holds noise alone, and no
        sample variance of the sky. Beyond 2,500 bandpowers it links only neighbouring bins, and
        the dense array is made when you first read it.
    matrix_error
        The error of `cl` from the Monte Carlo error of J_bb′, in μK², (pairs, 6, bins).
    observed
        The mean cross-spectra between splits before the correction, in μK², (pairs, 6, bins).
    windows
        The response of each bandpower to each true C_ℓ, dimensionless, (pairs, 6, bins, 6, ℓ from
        0). The expected value of `cl` is `windows` · C_ℓ − `offset`.
    offset
        What the correction subtracted, assuming the fiducial, in μK², (pairs, 6, bins): the power
        that leaks in from the guard bins, and the binning error.
    info
        How the bandpowers were made, such as "splits_by_band". "noise_error" is the relative error
        of each band's `noise`, (T | E | B, bins), and so of the errors that noise gives. If the
        observer had no splits, "split_bias" bounds the bias that this causes.
    total_covariance
        As `covariance`, with the sample variance of the `fiducial` and the Monte Carlo error of
        the matrices as well. Fit with this one. It and all that follows are None, or empty, for a
        file of format 1.
    noise
        The noise power of the mean of the splits, corrected as `cl` is: μK², (pairs, 6, bins).
        `cl` is free of it.
    leaked
        The power that leaks into B and adds to its variance, though not to `cl`: μK², (pairs,
        bins).
    fiducial
        The C_ℓ that the sample variance is of, with any dust: μK², (pairs, 6, ℓ from 0).
    nulls
        Each `NullTest`, by its name.
    asymmetry
        What tells T₁E₂ from E₁T₂, and so on, between two bands. `cl` holds their mean.
    function_windows
        As `windows`, if the transfer function F_ℓ were the whole truth.
    """

    pairs: dict[str, tuple[str, str]]
    bins: Bins
    cl: Array
    covariance: OnRequest = OnRequest()
    # To a type checker, that field has a default.
    matrix_error: Array  # type: ignore[misc]
    observed: Array  # type: ignore[misc]
    windows: Array  # type: ignore[misc]
    offset: Array  # type: ignore[misc]
    info: dict[str, Any] = field(default_factory=dict)
    total_covariance: OnRequest = OnRequest(optional=True)
    noise: Array | None = None
    leaked: Array | None = None
    fiducial: Array | None = None
    nulls: dict[str, NullTest] = field(default_factory=dict)
    asymmetry: Asymmetry | None = None
    function_windows: Array | None = None

    def __repr__(self) -> str:
        return f"<Bandpowers of {', '.join(self.pairs)}: {len(self.bins)} bins>"

    def _with(self, **changes: Any) -> "Bandpowers":
        """As `dataclasses.replace`, which would read the covariances."""
        return Bandpowers(**vars(self) | changes)

    def _in_blocks(self, *, total: bool = True) -> BinBlocks:
        """A covariance over the slots of a `Layout` that the data hold."""
        name = "total_covariance" if total else "covariance"
        if (given := vars(self)[name]) is None:
            raise InputError(_OF_FORMAT_1)
        if isinstance(given, InBlocks):
            return given.blocks
        if self.asymmetry:
            rows = getattr(self.asymmetry, name)
            given = np.block([[given, rows[:, : len(given)].T], [rows]])
        every = BinBlocks.from_dense(given, np.arange(len(given) // len(self.bins)))
        return every.some(self._slots(self.spectra))

    def _slots(self, spectra: Sequence[str]) -> Array:
        """Those of a `Layout` in which some `spectra` are measured."""
        single = [*map(self.bands.index, self.info.get("single_maps", ()))]
        return Layout(len(self.bands)).slots_of(spectra, single)

    @property
    def _shown(self) -> dict[str, int]:
        """`some_pairs`, but for those with no bandpowers."""
        each = some_pairs(self.pairs).items()
        return {name: index for name, index in each if np.isfinite(self.cl[index]).any()}

    def _error(self, name: str) -> Array:
        if (given := vars(self)[name]) is None:
            raise InputError(_OF_FORMAT_1)
        is_dense = not isinstance(given, InBlocks)
        variances = np.diag(given) if is_dense else given.blocks.variances(given.count)
        return np.sqrt(variances).reshape(self.cl.shape)

    @property
    def bands(self) -> list[str]:
        """The names of the bands, in the order that `pairs` combines them in."""
        return list(dict.fromkeys(band for pair in self.pairs.values() for band in pair))

    @property
    def spectra(self) -> tuple[str, ...]:
        """The names of the spectra that the data hold: by default, all that the maps give."""
        return tuple(self.info.get("spectra", SPECTRA))

    @property
    def error(self) -> Array:
        """The error of `cl` from noise alone, in μK², (pairs, 6, bins)."""
        return self._error("covariance")

    @property
    def total_error(self) -> Array:
        """The error of `cl` from noise, sample variance and the matrices, in μK², as `cl`."""
        return self._error("total_covariance")

    def require_fiducial(self) -> Array:
        """The `fiducial`, or an `InputError` for a file of format 1, which has none.

        Returns
        -------
        ndarray
            C_ℓ in μK², (pairs, 6, ℓ from 0).
        """
        if self.fiducial is None:
            raise InputError(_OF_FORMAT_1)
        return self.fiducial

    def predict(self, cl: Any) -> Array:
        """The bandpowers to expect for a theory, for comparison with `cl`.

        Parameters
        ----------
        cl
            The theory's unbinned C_ℓ in μK², (6, ℓ from 0), at least as long as the last axis of
            `windows`. If it differs between the pairs of bands, give (pairs, 6, ℓ).

        Returns
        -------
        ndarray
            The expected corrected bandpowers in μK², (pairs, 6, bins).
        """
        each = cl if np.shape(cl)[:-2] == (len(self.pairs),) else [cl] * len(self.pairs)
        theory = np.array([as_spectra(one, self.windows.shape[-1], "theory") for one in each])
        return np.einsum("psbtl,ptl->psb", self.windows, theory) - self.offset

    def plot(self, theory: Any = None) -> Any:
        """Draw the bandpowers as D_ℓ with their total errors, and their residuals from a theory.

        Of more than four bands, four are drawn.

        Parameters
        ----------
        theory
            C_ℓ as `predict` takes them. The default is the `fiducial`.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it.
        """
        from modemix.drawing.points import Points, with_residuals

        pairs = self._shown.values()
        panels = [(name, [(pair, SPECTRA.index(name)) for pair in pairs]) for name in self.spectra]
        model = self.predict(self.require_fiducial() if theory is None else theory)
        points = Points(list(self.pairs), self.bins.centers, self.cl, self.total_error)
        return with_residuals(points, panels, model, "fiducial" if theory is None else "theory")

    def _repr_html_(self) -> str:
        """For a notebook: one spectrum of each band, the null tests and all assumptions."""
        from modemix.drawing.html import summary

        name, scale = "BB" if "BB" in self.spectra else "TT", dl_factor(self.bins.centers)
        errors = self.error if self.fiducial is None else self.total_error
        table = [["ℓ", *(f"{ell:g}" for ell in self.bins.centers)]]
        for index, (pair, (one, two)) in enumerate(self.pairs.items()):
            both = zip(
                *(scale * part[index, SPECTRA.index(name)] for part in (self.cl, errors)),
                strict=True,
            )
            if (one == two) != bool({one, two} & {*self.info.get("single_maps", ())}):
                table.append([pair, *(f"{value:.3g} ± {error:.2g}" for value, error in both)])
        notes = [null_verdict(self.nulls, [*self.pairs], self.spectra)[1]] if self.nulls else []
        title = (
            f"Bandpowers of {', '.join(self.spectra)} for {', '.join(self.pairs)}, from "
            f"up to {self.info.get('splits')} splits. {name} as D_ℓ in μK²:"
        )
        return summary(title, table, [*notes, *self.info.get("assumptions", ())])
