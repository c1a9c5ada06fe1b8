"""Algorithms as text, for a queue server and for a run's record."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass

from ..errors import InputError
from ._auto import Auto
from ._climb import ZernikeClimb
from ._dash import Dash
from ._fourier import Fourier
from ._hadamard import Hadamard
from ._modal import Modal
from ._protocol import Algorithm

#: The classes by name. A start-up file may add its own.
ALGORITHMS: dict[str, Callable[..., Algorithm]] = {
    "auto": Auto,
    "dash": Dash,
    "fourier": Fourier,
    "hadamard": Hadamard,
    "modal": Modal,
    "zernike": ZernikeClimb,
}


def as_algorithm(given: object) -> Algorithm:
    """From itself, its class, its name, or a dict of its ``name`` and its settings."""
    if isinstance(given, str | Mapping):
        settings = {"name": given} if isinstance(given, str) else dict(given)
        name = settings.pop("name", None)
        if not (isinstance(name, str) and name in ALGORITHMS):
            raise InputError(
                f"No algorithm is named {name!r}. Choose from {', '.join(ALGORITHMS)}; or add "
                "your class to mbws_bluesky.feedback.ALGORITHMS."
            )
        given = ALGORITHMS[name](**settings)
    elif isinstance(given, type):
        given = given()
    if not isinstance(given, Algorithm):
        raise TypeError(
            f"algorithm must be a name, or an object with a method search(grid), not {given!r}."
        )
    return given


def as_dict(algorithm: Algorithm) -> dict[str, object]:
    """Its name, and a dataclass's settings."""
    kind = type(algorithm)
    name = next((name for name, known in ALGORITHMS.items() if known is kind), kind.__name__)
    names: list[str] = (
        [f.name for f in fields(algorithm) if f.init] if is_dataclass(algorithm) else []
    )
    return {**{key: getattr(algorithm, key) for key in names}, "name": name}
