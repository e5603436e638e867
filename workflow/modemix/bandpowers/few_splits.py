"""What is lost where a band has too few splits for a null test."""

import numpy as np

from modemix.bandpowers.covariance.differences import ENOUGH_SPLITS
from modemix.bandpowers.result import Bandpowers


def describe_few_splits(found: Bandpowers) -> list[str]:
    """A sentence for each such band, which says how well its noise is measured."""
    mode = 2 if "BB" in found.spectra else 1 if "EE" in found.spectra else 0
    sentences = []
    for band, count in found.info.get("splits_by_band", {}).items():
        if count < ENOUGH_SPLITS:
            errors = np.array(found.info["noise_error"][band][mode])
            source = (
                "Its noise simulations give"
                if found.info["noise_simulations"]
                else (
                    "What the fiducial lacks of its power gives"
                    if count == 1
                    else "Their differences give"
                )
            )
            has = f"{count} splits, and" if count > 1 else "one map, so no spectra with itself and"
            sentences.append(
                f"Band {band} has {has} no null test. {source} its noise power in "
                f"{2 * 'TEB'[mode]} to {np.median(errors):.0%} in a typical bin, and to "
                f"{errors.max():.0%} in the worst. Errors that it dominates are as uncertain."
            )
    return sentences
