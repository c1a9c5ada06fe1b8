"""What the EPICS client drivers learn from the IOC, and learn again when it comes back."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .._base import Driver, InstrumentError, Limits
from . import pvs
from .link import Link, MissingPvError

#: What a rig calls its first channel unless it names it.
_UNNAMED = "main"


class Remote(Driver):
    """An instrument behind the IOC, which also gives its limits, shape and time-out.

    Parameters
    ----------
    prefix
        What the IOC's PV names start with.
    address
        The IOC's ``"host"`` or ``"host:port"``. By default it is searched for on
        ``EPICS_CA_ADDR_LIST``, or taken to be on this computer if that is not set.
    reply_timeout
        Seconds of silence after which the IOC counts as hung. Moves and frames may take longer.
    rig_channels, rig_channel
        From `read_rig`: the names of the rig's detector channels, and a PMT's own.
    """

    _instrument: str
    thread_safe = True

    def __init__(
        self,
        *,
        prefix: str = pvs.DEFAULT_PREFIX,
        address: str | None = None,
        reply_timeout: float = 3.5,
        rig_channels: tuple[str, ...] = (_UNNAMED,),
        rig_channel: str | None = None,
    ) -> None:
        self._channels, self._channel = rig_channels, rig_channel or rig_channels[0]
        #: The limits that this side's rig file asks for, within the IOC's.
        self._narrower: Limits | None = None
        self._options = (prefix, address, reply_timeout)
        pv_prefix = prefix + pvs.section(self._instrument)
        #: Where readings come from, for ``describe()``.
        self.source = f"PV:{pv_prefix}"
        # An IOC may come back with another rig.
        self._link = Link(pv_prefix, address, reply_timeout, on_return=self._learn)
        self._learn()
        self._prepare()

    def _prepare(self) -> None:
        """The rest of the constructor, so that its keywords stand only once."""

    def _learn(self) -> None:
        self._tells_frame_type = True
        self.timeout = self._link.timeout = self._link.number(self._own(pvs.TIMEOUT))
        self._simulated = bool(self._link.whole(self._own(pvs.SIMULATED)))
        seed = self._text_if_served(self._own(pvs.SEED))
        self._seed = int(seed) if seed else None

    def _narrow_limits(self, attribute: str, key: str, wanted: Limits) -> None:
        super()._narrow_limits(attribute, key, wanted)
        self._narrower = wanted

    def _limits(self, pv: pvs.Pv) -> Limits:
        """The IOC's limits, kept within this side's even if the IOC comes back with wider ones."""
        low, high = self._link.limits(pv)
        if self._narrower is None:
            return low, high
        return max(low, self._narrower[0]), min(high, self._narrower[1])

    def _own(self, pv: pvs.Pv) -> pvs.Pv:
        """This instrument's PV of that kind."""
        return pv

    def _text_if_served(self, pv: pvs.Pv) -> str:
        """For the PVs that the IOC of an earlier release lacks."""
        try:
            return self._link.text(pv)
        except MissingPvError:
            return ""

    def _catch_up(self) -> None:
        # While the IOC is away nothing can be measured, so what was last learnt does no harm.
        with suppress(InstrumentError):
            self._link.catch_up()

    @property
    def simulated(self) -> bool:  # type: ignore[override]
        """Whether the simulator is behind the IOC that runs now."""
        self._catch_up()
        return self._simulated

    @property
    def seed(self) -> int | None:
        """The seed of the IOC's simulated microscope; None for a real instrument."""
        self._catch_up()
        return self._seed

    def identify(self) -> str:
        return f"{self._link.text(self._own(pvs.IDENTITY))}, through {self.source}"

    def close(self) -> None:
        self._link.close()

    def _frame(self, shape: tuple[int, int], channel: str | None = None) -> NDArray:
        """The last frame, with the values and the type that the IOC's driver gave it."""
        kind = self._frame_type(channel)
        is_float = kind is not None and kind.kind == "f"
        counts = self._link.array((pvs.FLOAT_FRAME if is_float else pvs.FRAME).of(channel))
        if counts.size != shape[0] * shape[1]:
            raise InstrumentError("Another client took a frame at the same time.")
        frame = counts.astype(np.uint16 if kind is None else kind)
        if not np.array_equal(frame, counts, equal_nan=is_float):
            frame = counts.astype(counts.dtype.newbyteorder("="))  # an older IOC's signed frame
        return frame.reshape(shape)

    def _frame_type(self, channel: str | None) -> np.dtype | None:
        """None if the IOC is too old to tell. A driver may change it from one frame to the next."""
        if not self._tells_frame_type:
            return None
        name = self._text_if_served(pvs.FRAME_TYPE.of(channel))
        self._tells_frame_type = bool(name)
        return np.dtype(name) if name else None

    def _shape(self) -> tuple[int, int]:
        return self._link.whole(pvs.ROWS), self._link.whole(pvs.COLUMNS)


class Channelled(Remote):
    """Finds the rig's detector channels among the IOC's by name, so their order may differ."""

    def _learn(self) -> None:
        self._served = self._text_if_served(pvs.CHANNELS).split() or [_UNNAMED]
        super()._learn()

    def _served_as(self, channel: str) -> str | None:
        """The name in this channel's PVs. None is the IOC's first, which has the plain ones."""
        self._link.catch_up()
        first = self._served[0]
        if channel in self._served:
            return None if channel == first else channel
        if channel == self._channels[0] == _UNNAMED and first not in self._channels:
            return None
        raise InputError(
            f"This rig's detector channels are {', '.join(self._channels)}, but the IOC's are "
            f"{', '.join(self._served)}. Give them the same names in both rig files."
        )


class Moved(Remote):
    """Something that either a motor or a person moves."""

    def _learn(self) -> None:
        super()._learn()
        self._manual = False
        with suppress(MissingPvError):
            self._manual = bool(self._link.whole(pvs.MANUAL))

    @property
    def manual(self) -> bool:
        self._catch_up()
        return self._manual
