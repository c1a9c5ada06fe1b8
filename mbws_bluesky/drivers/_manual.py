"""Parts that a person moves. The driver only remembers what the person last confirmed."""

from ._base import HOLDER_CHOICES, MIRROR_CHOICES, SelectorDriver


class _Manual(SelectorDriver):
    manual = True

    def __init__(self) -> None:
        self._state = self.choices[0]

    def identify(self) -> str:
        return "moved by hand"

    def state(self) -> str:
        return self._state

    def _select(self, state: str) -> None:
        self._state = state


class ManualMirror(_Manual):
    choices = MIRROR_CHOICES


class ManualHolder(_Manual):
    choices = HOLDER_CHOICES
