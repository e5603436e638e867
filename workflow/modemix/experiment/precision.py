"""How far simulated columns leave the predicted bandpowers uncertain, column by column."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from modemix.bandpowers.covariance.quadratic import Quadratic, reach_of
from modemix.bandpowers.covariance.scatter import single_sky_scatter
from modemix.bandpowers.layout import Layout, some_bands, some_pairs
from modemix.experiment.experiment import Experiment
from modemix.sky.multipoles import Multipoles
from modemix.sky.theory import dust
from modemix.spectra import Array
from modemix.transfer.aliased import Aliased
from modemix.transfer.columns.average import Estimate, stack
from modemix.transfer.columns.column import Column
from modemix.transfer.columns.nested import OWN_DEVIATIONS
from modemix.transfer.interpolation.influence import Influence
from modemix.transfer.precision import SKIES, Variances


def _judged_skies(experiment: Experiment) -> Array:
    fiducial = experiment.whole_fiducial
    return np.array([fiducial, dust(fiducial.shape[1] - 1)])


def judged_tests(experiment: Experiment) -> dict[str, str]:
    """The tests that are drawn from one of the `SKIES` of a precision, and which that is."""
    inputs = np.s_[:, : experiment.config.input_length]
    skies = dict(zip(SKIES, _judged_skies(experiment), strict=True))
    tests = {name: experiment.test_spectra(name) for name in experiment.config.validation}
    return {
        test: sky
        for test, drawn in tests.items()
        for sky, cl in skies.items()
        if np.array_equal(drawn[inputs], cl[inputs])
    }


class Judge:
    """Each column's `Estimate` has the pairs of bands along its first axis.

    All bands share their skies, so those of `some_bands` are judged for all.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._config = experiment, experiment.config
        self._skies, length = _judged_skies(experiment), self._config.input_length
        self.pairs = some_pairs(self._config.pairs)
        pairs = [self._config.pairs[name] for name in self.pairs]
        self._beams = np.array([experiment.beam_power(pair, length - 1) for pair in pairs])
        self._interpolators = [experiment.interpolator(one, "shift") for one in self.pairs]
        self._plain = [replace(one, from_pseudo=np.asarray) for one in self._interpolators]

    @cached_property
    def _quadratic(self) -> Quadratic:
        estimator = self._experiment.estimator
        return Quadratic(
            estimator, self._config.binning, reach_of(estimator, self._config.input_length)
        )

    def _scatter(self, nodes: Array, means: Sequence[Estimate], above: Sequence[Aliased]) -> Array:
        """(pairs, skies, 6, bins), for the matrices as they now stand."""
        config, experiment, rows = self._config, self._experiment, []
        for index, interpolator in enumerate(self._interpolators):
            columns = np.array([one.mean[index] for one in means], dtype=np.float32)
            values = np.moveaxis(interpolator.matrix(nodes, columns), 1, -1)
            own = values if interpolator.bins else config.binning.average(values)
            rows.append(np.moveaxis(own, -1, 1))
            if above:
                whole = above[index].values @ above[index].weights
                whole[..., : config.input_length] += rows[-1]
                rows[-1] = whole
        common = (
            Layout(len(some_bands(config.bands))),
            self._quadratic,
            experiment.mask_kernel,
            np.array(rows),
        )
        depth = config.precision.noise if config.precision else 0
        each = [single_sky_scatter(*common, self._beams, cl, depth) for cl in self._skies]
        return np.stack(each, axis=1)

    def _left_out(self, nodes: Array, means: Sequence[Estimate], index: int) -> Array:
        """A node less its interpolation from the others, and then the deviations of that."""
        others = np.delete(np.arange(len(nodes)), index)
        near = others[self._interpolators[0].neighbours(nodes[others], nodes[index])]
        found = stack([means[one] for one in (index, *near)])
        used = found.deviations[found.deviations.any(axis=(1, 2, 3, 4, 5))]
        samples = np.concatenate([found.mean[None].astype(np.float32), used])
        for pair, plain in enumerate(self._plain):
            for sample in samples[:, :, pair]:
                sample[0] -= plain.at(nodes[near], sample[1:], nodes[[index]], nodes[-1])[0]
        return samples[:, 0]

    def _of_aliased(self, above: Sequence[Aliased]) -> dict[Multipoles, Array]:
        inputs = self._skies @ above[0].weights.T
        each = [np.array([*one.uncertainty.deviations()]) for one in above]
        parts = np.einsum("pnsbic,kic->cnpksb", each, inputs)
        # A column within the inputs stands as several.
        starts = (above[0].weights > 0).argmax(axis=1)
        return {
            Multipoles(low, high): parts[(low <= starts) & (starts < high)].sum(axis=0)
            for low, high in self._experiment.aliased_ranges
        }

    def variances(
        self,
        columns: Sequence[Column],
        wide: Sequence[Column],
        mean_of: Callable[[Column], Estimate],
    ) -> Variances:
        """From the `columns` of the nodes, and the `wide` ones of any aliased power."""
        places = [*self.pairs.values()]
        means, aliased = ([mean_of(one)[places] for one in own] for own in (columns, wide))
        config, experiment, estimator = self._config, self._experiment, self._experiment.estimator
        nodes, bins = np.array([one.multipoles.low for one in columns]), config.binning
        above = [
            experiment.aliased(
                pair,
                stack([one[index] for one in aliased]),
                lambda x: estimator.bandpowers(x, bins),
            )
            for index, pair in enumerate(self.pairs if aliased else ())
        ]
        deviations, left_out = self._of_aliased(above) if above else {}, {}
        scatter = self._scatter(nodes, means, above)
        for one in (one for one in wide if one.multipoles.low >= config.input_length):
            # Each draw is what a sky has above the inputs. The mask leaks its E into the last bins.
            shown = one.count * (deviations[one.multipoles][:OWN_DEVIATIONS] ** 2).sum(axis=0)
            scatter = np.sqrt(scatter**2 + np.nan_to_num(shown))
        unit = np.divide(1, scatter, out=np.zeros_like(scatter), where=scatter > 0)
        skies = self._skies[..., : config.input_length]
        influence = Influence(
            self._interpolators[0], estimator.bandpower_weights(bins), nodes, self._beams, skies
        )
        for index, (column, found) in enumerate(zip(columns, means, strict=True)):
            samples, count = found.deviations, len(found.deviations)
            if is_inner := 0 < index < len(nodes) - 1 and nodes[index + 1] - nodes[index - 1] > 2:
                samples = np.concatenate([samples, self._left_out(nodes, means, index)])
            changes = influence(index, samples)
            deviations[column.multipoles] = changes[:count]
            if is_inner:
                left_out[int(nodes[index])] = unit * changes[count:]
        scaled = {one: unit * np.nan_to_num(own) for one, own in deviations.items()}
        return Variances.of(scaled, left_out, nodes.tolist(), scatter)
