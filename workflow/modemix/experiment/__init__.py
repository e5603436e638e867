"""What a config describes, and each step from it to matrices and bandpowers."""

from modemix.experiment.experiment import Experiment

__all__ = ["Experiment"]
