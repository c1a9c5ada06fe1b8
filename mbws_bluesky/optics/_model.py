"""What a model of the sample is, and how a stored one is found again."""

from collections.abc import Mapping
from typing import ClassVar, Protocol, Self, runtime_checkable

from numpy.typing import NDArray

from ._cone import Cone
from ._values import Optics, Point

Fields = Mapping[str, NDArray | float | str]
_KINDS: dict[str, type["Model"]] = {}


@runtime_checkable
class Model(Protocol):
    """A sample, as the solvers, the plans and the store see it."""

    #: The name under which it is stored.
    kind: ClassVar[str]
    #: The solvers that can be asked for by name.
    methods: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @property
    def surface_z(self) -> float:
        """The z from which depths count, µm."""

    def shifted(self, dx: float, dy: float, dz: float) -> Self:
        """The same sample, moved by this many µm."""

    def to_fields(self) -> dict[str, NDArray | float | str]:
        """The model as numeric arrays, numbers and text."""

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        """The model that gave these fields."""

    def cone(self, target: Point, optics: Optics) -> Cone:
        """Where the target's light meets the sample."""

    def transmission(
        self, target: Point, optics: Optics, method: str, cone: Cone
    ) -> tuple[NDArray, float]:
        """t(k) on a square grid with k = 0 at index size // 2, and the grid's step."""


def model_from_fields(kind: str, fields: Fields) -> Model:
    """The model whose ``kind`` and ``to_fields()`` were stored.

    Nothing is imported: a kind of your own is known once its class has been defined.
    """
    if kind not in _KINDS:
        raise ValueError(
            f"No model of kind {kind!r} is known, only {', '.join(sorted(_KINDS))}. "
            "Import the module that defines its class first."
        )
    try:
        return _KINDS[kind].from_fields(fields)
    except KeyError as error:
        raise ValueError(f"The stored model of kind {kind!r} lacks the field {error}.") from None
