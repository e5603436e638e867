import numpy as np
import pytest
from running import SMALL, build, matrix_of

from modemix.sky.theory import lcdm

SEEDS = 24


@pytest.mark.parametrize(("sampling", "realizations"), [("gaussian", 20), ("stratified", 32)])
@pytest.mark.thorough
def test_stated_errors_match_the_scatter_between_seeds(tmp_path, sampling, realizations):
    settings = SMALL | {
        "observer": "identity",
        "bins": [2, 20, 30, 40],
        "buffer": 0,
        "matrices": ["binned", "interp"],
        "interp": {"exact_below": 0},
        "sampling": sampling,
        "realizations": realizations,
    }
    results = []
    for seed in range(SEEDS):
        run = build(tmp_path, settings | {"seed": seed})
        binned, interp, bins = matrix_of(run), matrix_of(run, "interp"), run.config.binning
        solution = binned.solution(0.7 * bins.average(lcdm()))
        results.append(
            {
                "bins": (binned.values, binned.uncertainty.sigma),
                "interpolated": (interp.values[..., 20:], interp.uncertainty.sigma[..., 20:]),
                "apply": (
                    bins.average(interp.apply(lcdm())),
                    interp.apply_error(lcdm(), bins=bins),
                ),
                "solve": (solution.cl, solution.error),
            }
        )
    for name in results[0]:
        values, errors = np.array([result[name] for result in results]).swapaxes(0, 1)
        stated, scatter = (errors**2).mean(axis=0), values.var(axis=0, ddof=1)
        # Elements that the identity leaves at zero hold only rounding.
        real = scatter > (1e-5 * np.abs(values).max(axis=0).max(axis=0)) ** 2
        assert np.sqrt(np.mean(scatter[real] / stated[real])) == pytest.approx(1, abs=0.2), name
