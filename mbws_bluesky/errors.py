"""The error for what a user can mend, which every layer raises; and tidying up after any error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

__all__ = ["InputError"]


class InputError(ValueError):
    """An argument, a file or a measurement cannot be used. The message names the cause and cure.

    The ``mbws`` command shows it as one line. Any other ValueError is a fault in this package, and
    keeps its traceback.
    """


@contextmanager
def on_error(undo: Callable[[], object]) -> Iterator[None]:
    """Call ``undo`` if the block fails or is interrupted, and let the error go on."""
    try:
        yield
    except BaseException:
        undo()
        raise
