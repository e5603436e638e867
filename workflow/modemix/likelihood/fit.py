"""A quick fit of r and the foregrounds to the BB bandpowers, by least squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from modemix.bandpowers.covariance.positive import outer, standardized
from modemix.bandpowers.nulls import chance, chi_squared_probability
from modemix.bandpowers.result import Bandpowers
from modemix.errors import InputError
from modemix.likelihood.model import ModelSpectra, bands_for, foregrounds_in
from modemix.likelihood.moving_covariance import MovingCovariance, measured_pairs
from modemix.spectra import Array

#: What bandpowers can be predicted with, and how the manual calls each.
MATRICES = {"full": "the full windows", "binned": "J_bb′ alone", "function": "F_ℓ alone"}
_ROUNDS, _SETTLED = 30, 1e-3
_FALSE_ALARMS, _MOST_SIGMAS_BELOW_ZERO = 0.01, 4
# The range of the dust's β, its longest step in one round, and the step of its derivative.
_BETAS, _BETA_STEP, _BETA_DELTA = (0, 4), 0.5, 1e-3
_DEGENERATE = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best fit of r and the foregrounds to the BB bandpowers of all pairs of bands.

    Attributes
    ----------
    r, r_error
        The tensor-to-scalar ratio, which is free to be negative, and one standard deviation.
    dust, dust_error
        The dust's D_ℓ of BB at ℓ = 80 and 353 GHz, in μK². Both are 0 if dust was not fitted. For
        a single band of unknown frequency, it is that in the band itself.
    chi2, degrees_of_freedom, probability
        The fit's χ², the bandpowers less the parameters, and the chance of a larger χ². That
        allows for the skewness of bandpowers that have few modes.
    model
        The bandpowers that the fit predicts, in μK², (pairs, 6, bins).
    synchrotron, synchrotron_error
        As for dust, at 23 GHz.
    beta, beta_error
        The dust's spectral index. Its error is 0 if it was held fixed.
    """

    r: float
    r_error: float
    dust: float
    dust_error: float
    chi2: float
    degrees_of_freedom: int
    probability: float
    model: Array
    synchrotron: float = 0.0
    synchrotron_error: float = 0.0
    beta: float = np.nan
    beta_error: float = 0.0

    def __repr__(self) -> str:
        more = "".join(
            f", {name} = {getattr(self, name):.3g} ± {error:.2g}"
            for name in ("dust", "synchrotron", "beta")
            if (error := getattr(self, f"{name}_error"))
        )
        numbers = f"r = {self.r:.4f} ± {self.r_error:.4f}{more}, χ² = {self.chi2:.1f}"
        return f"<Fit: {f'{self.problem} {numbers}'.strip()} for {self.degrees_of_freedom}>"

    @property
    def problem(self) -> str:
        """A warning if χ² is too high or too low for chance, or r far below 0. Else it is empty.

        Sound data get one 1% of the time.
        """
        found = f"χ² is {self.chi2:.1f} for {self.degrees_of_freedom} degrees of freedom"
        if self.probability < _FALSE_ALARMS / 2:
            return (
                f"The model does not fit: {found} (probability {chance(self.probability)}). This r "
                "cannot be trusted. Look for foregrounds, systematics or aliasing in the residuals."
            )
        if self.r < -_MOST_SIGMAS_BELOW_ZERO * self.r_error:
            return (
                f"The model does not fit: it needs an r that is {-self.r / self.r_error:.1f}σ "
                "below zero, as no sky has. Look for foregrounds or systematics in the residuals."
            )
        if self.probability > 1 - _FALSE_ALARMS / 2:
            return (
                f"The fit is too good: {found} (probability of a lower one "
                f"{chance(1 - self.probability)}). The errors may be too large, so that of r "
                "cannot be trusted. Check that the splits differ only by their noise."
            )
        return ""


def _windows(bandpowers: Bandpowers, matrix: str) -> Bandpowers:
    """The bandpowers, with the windows that an analyst who had only this `matrix` would assume."""
    if matrix not in MATRICES:
        raise InputError(f"matrix: {matrix!r} is unknown. Use one of {', '.join(MATRICES)}.")
    if matrix == "function":
        if bandpowers.function_windows is None:
            raise InputError("matrix: these bandpowers were made without F_ℓ. Use full or binned.")
        return bandpowers._with(windows=bandpowers.function_windows)
    if matrix == "binned":
        rows = bandpowers.bins.operator(bandpowers.windows.shape[-1])
        windows = np.broadcast_to(
            np.einsum("st,bl->sbtl", np.eye(6), rows), bandpowers.windows.shape
        )
        return bandpowers._with(windows=windows, offset=np.zeros_like(bandpowers.offset))
    return bandpowers


def _probability(chi2: float, freedom: int, modes: Array, bands: int) -> float:
    """Bandpowers of few `modes` are skewed, and their χ² scatters more than a Gaussian one's.

    The excess variance is that of Wishart matrices, less the share that the fit takes up. The χ² is
    judged by the scaled χ² distribution of the same mean and variance.
    """
    count = len(modes) * bands * (bands + 1) / 2
    excess = (2 * bands**3 + 5 * bands**2 + 5 * bands) * (1 / np.maximum(modes, bands)).sum()
    scale = 1 + excess * freedom / count**2 / 2
    return chi_squared_probability(chi2 / scale, freedom / scale) if freedom else np.nan


class _Design:
    """The BB bandpowers that are `used`, as a linear function of r and the amplitudes."""

    def __init__(self, model: ModelSpectra, assumed: Bandpowers, used: Array) -> None:
        def response(cl: Array) -> Array:
            return np.einsum("pbtl,tl->pb", assumed.windows[:, 2], cl)

        self._used, length = used, model.base.shape[1]
        self.base, self._tensor = assumed.predict(model.base)[:, 2][used], response(model.tensor)
        self._shapes = {
            name: response(one.spectra(length)) for name, one in model.foregrounds.items()
        }

    def _column(self, model: ModelSpectra, name: str) -> Array:
        return (model.scales(name)[:, None] * self._shapes[name])[self._used]

    def columns(self, model: ModelSpectra, *, free_beta: bool) -> Array:
        """(bandpowers, parameters). That of β is for dust of unit amplitude, and comes last."""
        columns = [self._tensor[self._used], *(self._column(model, one) for one in self._shapes)]
        if free_beta:
            betas = model.foregrounds["dust"].beta + np.array([-0.5, 0.5]) * _BETA_DELTA
            low, high = (self._column(model.with_beta(beta), "dust") for beta in betas)
            columns.append((high - low) / _BETA_DELTA)
        return np.array(columns).T


def _inverse(normal: Array) -> Array:
    sigma, correlation = standardized(normal)
    if np.linalg.eigvalsh(correlation)[0] < _DEGENERATE:
        raise InputError(
            "These bands and bins cannot tell the parameters of the fit apart. Fit fewer, or add "
            "a band at another frequency."
        )
    return np.linalg.inv(correlation) / outer(sigma)


def fit(
    bandpowers: Bandpowers,
    *,
    dust: bool = True,
    synchrotron: bool | None = None,
    free_beta: bool = False,
    lmin: float = 0,
    lmax: float = np.inf,
    matrix: str = "full",
) -> Fit:
    """Fit r and the foregrounds to the BB bandpowers, in a moment and with no sampler.

    Lensing is that of the built-in ΛCDM, and the spectra that leak into BB are the fiducial's.
    The sample variance follows the best fit. This is a quick look, with Gaussian errors: for a
    limit on r, use a likelihood code. A band of one map enters through its cross-spectra.

    Parameters
    ----------
    bandpowers
        From `analyze` or `read_bandpowers`.
    dust
        Whether to fit dust. Its shape and its scaling between bands are fixed by `data.dust`.
    synchrotron
        Whether to fit synchrotron, as fixed by `data.synchrotron`. By default it is fitted if that
        has an amplitude, and there are several bands.
    free_beta
        Whether to fit the dust's spectral index too, between 0 and 4. This needs dust that is
        well detected in two bands or more.
    lmin, lmax
        Only the bins whose centres lie between these are used.
    matrix
        "full" predicts the bandpowers through their windows. "binned" and "function" show what
        J_bb′ alone and F_ℓ alone would have given.

    Returns
    -------
    Fit
        The parameters, their errors, and the goodness of the fit.

    Raises
    ------
    InputError
        If there is no BB, too few bins are left, or a band lacks a frequency that is needed.
    """
    centers, bands = bandpowers.bins.centers, len(bandpowers.bands)
    if free_beta and (not dust or bands == 1):
        raise InputError("free_beta: it needs dust to be fitted, in two bands or more.")
    if synchrotron is None:
        synchrotron = bands > 1 and foregrounds_in(bandpowers)["synchrotron"].amplitude > 0
    model = ModelSpectra.of(bandpowers, dust=dust, synchrotron=synchrotron)
    assumed, bins = _windows(bandpowers, matrix), (lmin <= centers) & (centers <= lmax)
    used, linear = np.outer(measured_pairs(bandpowers), bins), 1 + len(model.foregrounds)
    if used.sum() < (count := linear + free_beta):
        raise InputError(
            f"lmin, lmax: they leave {used.sum()} bandpowers for {count} parameters. Widen them: "
            f"the bins' centres run from {centers[0]:g} to {centers[-1]:g}."
        )
    design, sky = _Design(model, assumed, used), bandpowers.require_fiducial()
    data, moving = bandpowers.cl[:, 2][used] - design.base, MovingCovariance(bandpowers)
    previous, beta = np.full(linear, np.inf), foregrounds_in(bandpowers)["dust"].beta
    (first, last), step = np.flatnonzero(bins)[[0, -1]], 0.0

    def weigh(values: Array) -> Array:
        own = covariance.some(covariance.slots, slice(first, last + 1))
        return own.solve(values.reshape(len(own.slots), own.bins, -1)).reshape(values.shape)

    for _ in range(_ROUNDS):
        if free_beta:
            model = model.with_beta(beta := float(np.clip(beta + step, *_BETAS)))
        covariance, columns = moving.at(sky), design.columns(model, free_beta=free_beta)
        weighted = weigh(columns)
        normal, projected = columns.T @ weighted, weighted.T @ data
        best, errors = _inverse(normal[:linear, :linear]) @ projected[:linear], _inverse(normal)
        sigma = np.sqrt(np.diag(errors))
        if free_beta:
            step = np.clip(errors[-1] @ projected / best[1], -_BETA_STEP, _BETA_STEP)
            sigma[-1] /= abs(best[1])
        if (np.abs([*best - previous, step][:count]) < _SETTLED * sigma).all():
            break
        # Half steps, since whole ones can swing between two fits.
        sky, previous = (sky + model.spectra(*np.maximum(best, 0))) / 2, best
    residual, freedom = data - columns[:, :linear] @ best, len(data) - count
    chi2, names = float(residual @ weigh(residual)), ["r", *model.foregrounds]
    found: dict[str, Any] = {"dust": 0.0, "dust_error": 0.0, "beta": beta}
    found |= zip(names, best.tolist(), strict=True)
    found |= zip((f"{name}_error" for name in [*names, "beta"]), sigma.tolist(), strict=False)
    return Fit(
        **found,
        chi2=chi2,
        degrees_of_freedom=freedom,
        probability=_probability(chi2, freedom, moving.modes()[bins], bands),
        model=assumed.predict(model.spectra(*best)),
    )


def fit_each_way(bandpowers: Bandpowers, **options: Any) -> dict[str, Fit]:
    """The `fit` with each of the `MATRICES` that the bandpowers have."""
    ways = [way for way in MATRICES if way != "function" or bandpowers.function_windows is not None]
    return {way: fit(bandpowers, matrix=way, **options) for way in ways}


def can_fit_dust(bandpowers: Bandpowers) -> bool:
    """Whether every band has the frequency that it needs, and there is more than one bandpower."""
    bands = bands_for(foregrounds_in(bandpowers)["dust"], bandpowers)
    return all(bands.values()) and bandpowers.cl[:, 2].size > 1
