"""The errors that users are meant to read."""


class InputError(ValueError):
    """A file or setting cannot be used. The message names it, and the cure."""


class ConvergenceError(InputError):
    """An iterative solver did not reach its tolerance."""
