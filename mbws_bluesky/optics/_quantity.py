"""The one description of a calibrated quantity."""

from dataclasses import MISSING, dataclass, field, replace
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Quantity:
    """A field of `Calibration`, as its checks, its file, a run's event and the report know it.

    Attributes
    ----------
    title
        Its row in the report's table.
    shape
        Of its numbers, with None for any length. Otherwise "text", a "table" of numbers, or the
        "setup", which is a table of numbers and text.
    unit
        What follows its value in the report.
    since
        The first format of the calibration file that has it. A new field takes a new format. Past
        format 1 it is stored only where it is not its default, so older releases read the rest.
    uncertain
        Whether it can have a standard error.
    sentence, default, required
        The comment above it in the file, its value if it is not stated, and whether it has none.
        `field` sets these.
    """

    title: str
    shape: tuple[int | None, ...] | Literal["text", "table", "setup"]
    unit: str = ""
    since: int = 1
    uncertain: bool = False
    sentence: str = ""
    default: object = None
    required: bool = False

    @property
    def is_table(self) -> bool:
        return self.shape in ("table", "setup")

    def field(self, sentence: str, default: T = MISSING) -> T:  # type: ignore[assignment]
        """The dataclass field that carries this description."""
        whole = replace(self, sentence=sentence, default=default, required=default is MISSING)
        if self.is_table:
            return field(default_factory=dict, metadata={"quantity": whole})  # type: ignore[return-value]
        return field(default=default, metadata={"quantity": whole})


def finite_numbers(name: str, value: ArrayLike, shape: tuple[int | None, ...]) -> float | tuple:
    """A number, or nested tuples of this shape. In place of an array there may be none at all."""
    array = np.array(value, dtype=float)
    fits = array.ndim == len(shape) and all(
        n in (None, array.shape[i]) for i, n in enumerate(shape)
    )
    if not (np.isfinite(array).all() and (fits or (shape and not array.size))):
        size = " × ".join(map(str, shape)) + " " if shape and None not in shape else ""
        raise InputError(f"{name} must hold {size}finite numbers, not {value!r:.100}.")
    return _as_tuples(array)


def _as_tuples(array: NDArray) -> float | tuple:
    return tuple(map(_as_tuples, array)) if array.ndim else float(array)
