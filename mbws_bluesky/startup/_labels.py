"""Says of a stock plan's run which rig made it, and keeps anyone from saying otherwise."""

from collections.abc import Iterator, MutableMapping

from bluesky import RunEngine
from bluesky.preprocessors import msg_mutator
from bluesky.utils import Msg

from ..devices import Microscope
from ..drivers import ROLES
from ..errors import InputError
from ..plans import Plan, refuse_overwritten
from ..runs import Description, Document, own_keys


def instruments_of(microscope: Microscope) -> dict[str, object]:
    """Those that it has, by their names in the shell. A further channel's PMT is ``pmt_NAME``."""
    named = {role.attribute: getattr(microscope, role.attribute) for role in ROLES.values()}
    named |= {f"pmt_{name}": channel.pmt for name, channel in list(microscope.channels.items())[1:]}
    return {name: instrument for name, instrument in named.items() if instrument is not None}


class Labeller:
    """A preprocessor and a validator for one RunEngine, until it is `removed`.

    A run is the microscope's if it lists one of its instruments, or if its plan has used one
    since the last run. A run that lists no devices at all is so only on a RunEngine of our own.
    """

    def __init__(self, RE: RunEngine, microscope: Microscope, *, shared: bool) -> None:
        self._RE, self._microscope, self._shared = RE, microscope, shared
        self._intended: Document = {}
        self._other_validator = RE.md_validator
        RE.preprocessors.append(self._label)
        RE.md_validator = self._validate

    def remove(self) -> None:
        if self._label in self._RE.preprocessors:
            self._RE.preprocessors.remove(self._label)
        if self._RE.md_validator == self._validate:
            self._RE.md_validator = self._other_validator
        self._intended = {}

    def _instruments(self) -> Iterator[object]:
        m = self._microscope
        yield from (m, *instruments_of(m).values())
        yield from (m.xy_stage.x, m.xy_stage.y) if m.xy_stage else ()

    def _is_ours(self, device: object) -> bool:
        while device is not None:
            if any(device is instrument for instrument in self._instruments()):
                return True
            device = getattr(device, "parent", None)
        return False

    def _label(self, plan: Plan[object]) -> Plan[object]:
        used = staged_others = False

        def label(msg: Msg) -> Msg:
            nonlocal used, staged_others
            if msg.command == "open_run":
                msg = self._labelled(msg, used, staged_others)
                self._intended = msg.kwargs
            elif msg.command == "close_run":
                used = staged_others = False
            elif not used and msg.command in ("stage", "set", "trigger"):
                used = self._is_ours(msg.obj)
                staged_others |= msg.command == "stage"
            return msg

        return (yield from msg_mutator(plan, label))

    def _labelled(self, msg: Msg, used: bool, staged_others: bool) -> Msg:
        if own_keys(msg.kwargs):  # one of our plans
            return msg
        listed = {str(n) for key in ("detectors", "motors") for n in msg.kwargs.get(key) or ()}
        named = any(getattr(device, "name", "") in listed for device in self._instruments())
        if not (used or named or not (self._shared or listed or staged_others)):
            return msg
        m = self._microscope
        labels = Description(**m.provenance(), drivers=m.sources()).to_start()
        for key in own_keys(labels):
            if msg.kwargs.get(key, labels[key]) != labels[key]:
                raise InputError(f"md may not set {key!r}: the run records that itself.")
        return msg._replace(kwargs={"seed": None} | msg.kwargs | labels)

    def _validate(self, md: MutableMapping[str, object]) -> None:
        self._other_validator(md)
        refuse_overwritten(self._intended, md)
