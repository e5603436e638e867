"""The four kinds of matrix, from averaged columns (n, 6 inputs, 6 outputs, ℓ)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from modemix.bins import Bins
from modemix.moved import formerly
from modemix.spectra import SPECTRA, Array, Spectra, pair_products
from modemix.transfer.binning import bin_responses, bin_shapes
from modemix.transfer.columns.average import Estimate
from modemix.transfer.cross import geometric_mean
from modemix.transfer.definition import FromFunction, FromNodes, blocks_of
from modemix.transfer.function import SmoothFit
from modemix.transfer.interpolation.interpolator import Interpolator
from modemix.transfer.matrix import TransferFunction, TransferMatrix
from modemix.transfer.uncertainty import DeferredUncertainty, Uncertainty, propagate


@formerly(from_pseudo="finish")
@dataclass(frozen=True)
class Builder:
    from_pseudo: Callable[[Array], Array]  #: the estimator's linear operator
    bins: Bins
    fiducial: Spectra  #: as long as the inputs
    cross_inputs: str = "measured"
    decoupled: bool = False  #: whether `from_pseudo` gives the bandpowers in `bins`

    @property
    def _row_bins(self) -> Bins | None:
        """Those of the rows of a matrix whose inputs are multipoles."""
        return self.bins if self.decoupled else None

    @property
    def input_bins(self) -> Bins:
        return self.bins.with_guards(self.fiducial.shape[1])

    @property
    def _guesses(self) -> bool:
        return self.cross_inputs == "geometric_mean"

    def _crossed(self, values: Array) -> Array:
        return geometric_mean(values) if self._guesses else values

    def _compare_cross(
        self, measured: Array, shapes: Array, average: Callable[[Array], Array]
    ) -> dict[str, list[float]]:
        """The geometric mean's bandpowers over the measured ones, for fully correlated inputs."""
        guessed, ratios = geometric_mean(measured), {}
        for s in range(3, 6):
            ours, papers = (average(values[s, :, s] @ shapes[s]) for values in (measured, guessed))
            ratios[SPECTRA[s]] = np.divide(
                papers, ours, out=np.zeros_like(ours), where=ours != 0
            ).tolist()
        return ratios

    def binned(self, columns: Estimate) -> TransferMatrix:
        """J_bb′, from a column for each of `input_bins`."""

        def measured(sample: Array) -> Array:
            responses = self.from_pseudo(sample).transpose(2, 3, 1, 0)
            bins = None if self.decoupled else self.bins
            return bin_responses(responses, bins, self.input_bins, self.fiducial)

        values, errors = propagate(lambda sample: self._crossed(measured(sample)), columns)
        shapes = self.input_bins.average(bin_shapes(self.fiducial))
        info: dict[str, object] = {
            "geometric_over_measured": self._compare_cross(
                measured(columns.mean), shapes, np.asarray
            )
        }
        if self.decoupled:
            info["decoupled"] = True
        return TransferMatrix(
            "binned", values, errors, self.fiducial, self.bins, self.input_bins, info=info
        )

    def by_multipole(
        self, kind: str, nodes: Array, columns: Estimate, interpolator: Interpolator
    ) -> TransferMatrix:
        """J^interp, or J_ℓℓ′ if every multipole is a node."""
        definition = FromNodes.rounded(nodes, columns, interpolator, self.cross_inputs)
        measured = definition.measured()
        info: dict[str, object] = {
            "geometric_over_measured": self._compare_cross(
                measured,
                bin_shapes(self.fiducial),
                np.asarray if self.decoupled else self.bins.average,
            )
        }
        errors: Uncertainty
        if kind == "interp":
            info["interpolation"] = interpolator.accuracy(nodes, columns.mean)
        if kind == "interp" and not self.decoupled:
            errors, kept = DeferredUncertainty(definition.uncertainty), definition
        else:
            # With every column simulated, or few rows, the definition is larger than the matrix.
            errors, kept = definition.uncertainty(), None
        values, simulated = self._crossed(measured), tuple(nodes.tolist())
        return TransferMatrix(
            kind,
            values,
            errors,
            self.fiducial,
            self._row_bins,
            nodes=simulated,
            info=info,
            definition=kept,
        )

    def function(self, columns: Estimate, kernel: Array, beam: Spectra) -> TransferMatrix:
        """K F, from the columns of `input_bins`, which add up to the fiducial sky's spectra.

        For TT, EE and BB, F_ℓ takes in all that leaks from the fiducial's other spectra, as it does
        in MASTER. A cross-spectrum crosses zero, so its F_ℓ is from its own block alone.

        `kernel` is the `dense_kernel`. If the estimator decouples bins, it is that of the
        pseudo-spectra, to which F_ℓ is then fitted: bandpowers are too few to fit it to.
        """
        single = kernel.astype(np.float32)
        kernel, shapes = single.astype(np.float64), bin_shapes(self.fiducial)
        # A spectrum that the fiducial lacks is calibrated on its shape within a bin.
        calibrators = np.vstack([shapes[:3], self.fiducial[3:]])
        inputs = (self.input_bins.average(calibrators) / self.input_bins.average(shapes)).T
        fit = SmoothFit(kernel, shapes, beam, self.bins)
        if self.decoupled:
            kernel = np.moveaxis(self.from_pseudo(kernel.transpose(2, 3, 0, 1)), (2, 3), (0, 1))
            single = kernel.astype(np.float32)

        def crossed(factors: Array) -> Array:
            guessed = pair_products(np.sqrt(np.abs(factors[:3])))
            return np.vstack([factors[:3], (guessed if self._guesses else factors)[3:]])

        def function_of(sample: Array) -> Array:
            autos, own = np.tensordot(inputs, sample, 2), np.einsum("bssl->sl", sample)
            pseudo = np.vstack([autos[:3], own[3:]])
            return crossed(fit(pseudo if self.decoupled else self.from_pseudo(pseudo)))

        # Above the estimator's nlmax there is no output, and a gain of 0 cannot be divided by.
        estimated = kernel[:, : shapes.shape[1]].any(axis=(0, 2, 3))

        def gain_of(sample: Array) -> Array:
            filtered = function_of(sample) * shapes
            output = np.tensordot(kernel, filtered, 2)[:, : shapes.shape[1]]
            if self.decoupled:
                return crossed(output / self.bins.average(shapes))
            output = np.where(estimated, output, filtered)
            return crossed(np.divide(output, shapes, out=np.zeros_like(shapes), where=shapes != 0))

        total, errors = propagate(function_of, columns)
        gain, gain_errors = propagate(gain_of, columns)
        function = TransferFunction(total, beam, gain, gain_errors.sigma)
        definition = FromFunction(blocks_of(single), total, errors)
        return TransferMatrix(
            "function",
            definition.values(),
            DeferredUncertainty(definition.uncertainty),
            self.fiducial,
            self._row_bins,
            function=function,
            definition=definition,
        )
