"""A quick fit of r and the dust's amplitude to the BB bandpowers, by least squares."""

from dataclasses import dataclass

import numpy as np

from modemix.bandpowers.nulls import chance, chi_squared_probability
from modemix.bandpowers.result import Bandpowers
from modemix.errors import InputError
from modemix.likelihood.model import ModelSpectra, frequencies_for_dust
from modemix.likelihood.moving_covariance import MovingCovariance
from modemix.spectra import Array

#: What bandpowers can be predicted with, and how the manual calls each.
MATRICES = {"full": "the full windows", "binned": "J_bb′ alone", "function": "F_ℓ alone"}
_ROUNDS, _SETTLED = 30, 1e-3
_FALSE_ALARMS, _MOST_SIGMAS_BELOW_ZERO = 0.01, 4


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best fit of r and dust to the BB bandpowers of all pairs of bands.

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
    """

    r: float
    r_error: float
    dust: float
    dust_error: float
    chi2: float
    degrees_of_freedom: int
    probability: float
    model: Array

    def __repr__(self) -> str:
        dust = f", dust = {self.dust:.3g} ± {self.dust_error:.2g}" * bool(self.dust_error)
        numbers = f"r = {self.r:.4f} ± {self.r_error:.4f}{dust}, χ² = {self.chi2:.1f}"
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


def fit(
    bandpowers: Bandpowers,
    *,
    dust: bool = True,
    lmin: float = 0,
    lmax: float = np.inf,
    matrix: str = "full",
) -> Fit:
    """Fit r and a dust amplitude to the BB bandpowers, in a moment and with no sampler.

    Lensing is that of the built-in ΛCDM, and the spectra that leak into BB are the fiducial's.
    The sample variance follows the best fit. This is a quick look, with Gaussian errors: for a
    limit on r, use a likelihood code.

    Parameters
    ----------
    bandpowers
        From `analyze` or `read_bandpowers`.
    dust
        Whether to fit dust. Its shape and its scaling between bands are fixed by `data.dust`.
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
        If there is no BB, too few bins are left, or dust needs a frequency that a band lacks.
    """
    model, assumed = ModelSpectra.of(bandpowers, dust=dust), _windows(bandpowers, matrix)
    centers, count, bands = bandpowers.bins.centers, 1 + dust, len(bandpowers.bands)
    used = np.tile((lmin <= centers) & (centers <= lmax), len(bandpowers.pairs))
    if used.sum() < count:
        raise InputError(
            f"lmin, lmax: they leave {used.sum()} bandpowers for {count} parameters. Widen them: "
            f"the bins' centres run from {centers[0]:g} to {centers[-1]:g}."
        )

    def predicted(*values: float) -> Array:
        return assumed.predict(model.spectra(*values))

    base = predicted(0)[:, 2].ravel()[used]
    design = np.array([predicted(*unit)[:, 2].ravel()[used] - base for unit in np.eye(count)]).T
    data, sky = bandpowers.cl[:, 2].ravel()[used] - base, bandpowers.fiducial
    assert sky is not None
    previous, moving = np.full(count, np.inf), MovingCovariance(bandpowers)
    first, last = np.flatnonzero(used[: len(centers)])[[0, -1]]

    def weigh(values: Array) -> Array:
        own = covariance.some(covariance.slots, slice(first, last + 1))
        return own.solve(values.reshape(len(own.slots), own.bins, -1)).reshape(values.shape)

    for _ in range(_ROUNDS):
        covariance = moving.at(sky)
        weighted = weigh(design)
        errors = np.linalg.inv(design.T @ weighted)
        best, sigma = errors @ weighted.T @ data, np.sqrt(np.diag(errors))
        if (np.abs(best - previous) < _SETTLED * sigma).all():
            break
        # Half steps, since whole ones can swing between two fits.
        sky, previous = (sky + model.spectra(*np.maximum(best, 0))) / 2, best
    residual, freedom = data - design @ best, len(data) - count
    chi2 = float(residual @ weigh(residual))
    (r, amplitude), (r_error, amplitude_error) = np.pad([best, sigma], ((0, 0), (0, 2 - count)))
    return Fit(
        r=float(r),
        r_error=float(r_error),
        dust=float(amplitude),
        dust_error=float(amplitude_error),
        chi2=chi2,
        degrees_of_freedom=freedom,
        probability=_probability(chi2, freedom, moving.modes()[used[: len(centers)]], bands),
        model=predicted(*best),
    )


def fit_each_way(bandpowers: Bandpowers, **options: float | bool) -> dict[str, Fit]:
    """The `fit` with each of the `MATRICES` that the bandpowers have."""
    ways = [way for way in MATRICES if way != "function" or bandpowers.function_windows is not None]
    return {way: fit(bandpowers, matrix=way, **options) for way in ways}  # type: ignore[arg-type]


def can_fit_dust(bandpowers: Bandpowers) -> bool:
    """Whether every band has the frequency that it needs, and there is more than one bandpower."""
    return all(frequencies_for_dust(bandpowers).values()) and bandpowers.cl[:, 2].size > 1
