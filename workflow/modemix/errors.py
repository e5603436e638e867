"""The errors that users are meant to read."""


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message says which, and how to mend it.

    It is a `ValueError`.
    """


class ConvergenceError(InputError):
    """An iterative solve did not reach its tolerance. It is an `InputError`."""
