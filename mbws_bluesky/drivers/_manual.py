"""Parts that a person moves. The driver only remembers what the person last confirmed."""

from ..errors import InputError
from ._base import (
    HOLDER_CHOICES,
    MIRROR_CHOICES,
    AxisDriver,
    Driver,
    Limits,
    SelectorDriver,
    StageDriver,
)


class _Manual(Driver):
    manual = True

    def identify(self) -> str:
        return "moved by hand"


class _ManualSelector(_Manual, SelectorDriver):
    def __init__(self) -> None:
        self._state = self.choices[0]

    def state(self) -> str:
        return self._state

    def _select(self, state: str) -> None:
        self._state = state


class ManualMirror(_ManualSelector):
    choices = MIRROR_CHOICES


class ManualHolder(_ManualSelector):
    choices = HOLDER_CHOICES


class _ManualAxis(_Manual, AxisDriver):
    def __init__(self, limits: Limits) -> None:
        self.limits, self._position = limits, 0.0

    def position(self) -> float:
        return self._position

    def _start(self, target: float) -> None:
        self._position = float(target)

    def _moving(self) -> bool:
        return False

    def _halt(self) -> None:
        pass


class ManualStage(_Manual, StageDriver):
    """Positions are µm from where the stage stood when it was connected."""

    def __init__(self, *, limits: Limits = (-25000.0, 25000.0)) -> None:
        if not limits[0] <= 0 <= limits[1]:
            raise InputError("limits must be [low, high] about 0, which is where the stage starts.")
        self.x, self.y = _ManualAxis(limits), _ManualAxis(limits)
