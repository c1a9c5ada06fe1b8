"""What a model of the sample is, and how a stored one is found again."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from inspect import signature
from typing import ClassVar, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from .._cone import Cone, above, footprint
from .._solvers.voxels import Voxels, sampled
from .._values import Optics, Point
from .._wavefront import Wavefront

Fields = Mapping[str, NDArray | float | str]
_KINDS: dict[str, type["Model"]] = {}


@runtime_checkable
class Model(Protocol):
    """A sample, as the solvers, the plans and the store see it.

    A model of your own is a frozen dataclass that inherits from this. It needs `kind`,
    `surface_z`, `shifted` and `index_at`, and is then solved by `wpm`. Its fields are stored, so
    they are numbers, text or numeric arrays.
    """

    #: The name under which it is stored.
    kind: ClassVar[str]
    #: The solvers that can be asked for by name.
    methods: ClassVar[tuple[str, ...]] = ("wpm",)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            known = _KINDS.get(cls.kind)
            if known and known.__module__.startswith("mbws_bluesky.optics."):
                raise TypeError(f"The kind {cls.kind!r} is {known.__name__}'s: choose another.")
            _KINDS[cls.kind] = cls

    @property
    @abstractmethod
    def surface_z(self) -> float:
        """The z from which depths count, µm."""

    @property
    def top_z(self) -> float:
        """A z above which there is only immersion medium, µm. Default: `surface_z`."""
        return self.surface_z

    @abstractmethod
    def shifted(self, dx: float, dy: float, dz: float) -> Self:
        """The same sample, moved by this many µm."""

    @abstractmethod
    def index_at(self, x: ArrayLike, y: ArrayLike, z: ArrayLike, optics: Optics) -> NDArray:
        """The refractive index at points, given as arrays that broadcast together."""

    def to_fields(self) -> dict[str, NDArray | float | str]:
        """The model as numeric arrays, numbers and text."""
        return {name: getattr(self, name) for name in signature(type(self)).parameters}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        """The model that gave these fields."""
        return cls(**{name: fields[name] for name in signature(cls).parameters})

    def cone(self, target: Point, optics: Optics) -> Cone:
        """Where the target's light meets the sample."""
        return _sampled(self, target, optics).cone(refusal=above(target, self.top_z))

    def objection(self, target: Point, optics: Optics, method: str, cone: Cone) -> str:
        """Why a method that was named may not suit, to follow "The sample over the target"."""
        return ""

    def wavefront(self, target: Point, optics: Optics, method: str, cone: Cone) -> Wavefront:
        """By one of `methods`, or with "auto" by an accurate one. Nothing is checked."""
        return _sampled(self, target, optics).wavefront(cone)


def _sampled(model: Model, target: Point, optics: Optics) -> Voxels:
    top = model.top_z
    points = footprint(target, target[2] - top, optics)
    if not np.allclose(
        model.index_at(points.real, points.imag, top - 0.01, optics), optics.n_immersion
    ):
        raise InputError(
            f"This {type(model).__name__} holds more than immersion medium above its top_z, "
            f"{top:g} µm. Give it a top_z that lies above all of the sample."
        )
    return sampled(partial(model.index_at, optics=optics), top, target, optics)


def model_from_fields(kind: str, fields: Fields) -> Model:
    """The model whose ``kind`` and ``to_fields()`` were stored.

    Nothing is imported: a kind of your own is known once its class has been defined.
    """
    if kind not in _KINDS:
        raise InputError(
            f"No model of kind {kind!r} is known, only {', '.join(sorted(_KINDS))}. "
            "Import the module that defines its class first."
        )
    try:
        return _KINDS[kind].from_fields(fields)
    except KeyError as error:
        raise InputError(f"The stored model of kind {kind!r} lacks the field {error}.") from None
