"""Pipelines with splits, for the tests."""

import numpy as np

GAINS = {"a": 1.0, "b": 0.5, "c": 0.8}
SPLITS = 4


def gains(maps, receiver, split):
    return GAINS[split] * maps


def by_split(maps, receiver, split):
    """T leaks into Q and U, pixel by pixel: a little in all splits alike, and more in each."""
    common, own = (
        np.random.default_rng(seed).normal(size=(2, maps.shape[2])) for seed in (99, split)
    )
    observed = 0.9 * maps
    observed[:, 1:] += (0.001 * common + 0.004 * own) * maps[:, :1]
    return observed


def whole(maps, receiver):
    return np.mean([by_split(maps, receiver, split) for split in range(SPLITS)], axis=0)
