"""The error for what a user can mend, which every layer of the package raises."""

__all__ = ["InputError"]


class InputError(ValueError):
    """An argument, a file or a measurement cannot be used. The message names the cause and cure.

    The ``mbws`` command shows it as one line. Any other ValueError is a fault in this package, and
    keeps its traceback.
    """
