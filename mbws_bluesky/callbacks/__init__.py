"""Bluesky callbacks: documents in, results out. They work alike on live and on stored runs."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ._progress import Progress
from ._reconstruction import InterfaceReconstructor
from ._wavefronts import WavefrontComputer

if TYPE_CHECKING:
    from ._live import LiveView

#: As Bluesky types it: each kind of document has a type of its own.
Callback = Callable[[str, Any], object]

__all__ = ["InterfaceReconstructor", "LiveView", "WavefrontComputer"]


def __getattr__(name: str) -> object:
    if name != "LiveView":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._live import LiveView  # plans should not wait for matplotlib

    return LiveView
