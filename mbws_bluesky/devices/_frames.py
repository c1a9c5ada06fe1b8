"""Takes frames with our scanner and SLM or a lab's own. The light is the caller's concern."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..drivers import IdleTimer
from ..protocols import Channel, FrameSourceLike, SlmLike, is_steerable
from ._blocking import TIMEOUT, BlockingCalls
from ._instruments import Scanner, Slm

#: Seconds allowed to a lab's own SLM, and to its scanner beyond the pixels' time.
_OWN_TIMEOUT = 60.0
#: Seconds for a frame of a source that does not say how long it takes.
_FIXED_TIMEOUT = 300.0
LONGEST_FRAME = 14400.0


@dataclass(frozen=True)
class Frames:
    scanner: FrameSourceLike
    slm: SlmLike
    channels: Mapping[str, Channel]
    calls: BlockingCalls
    idle: IdleTimer

    def timeout(self) -> float:
        """Longer than the scanner's own time-out, which names it. It asks no instrument."""
        if not isinstance(self.scanner, Scanner):
            return LONGEST_FRAME
        try:
            return self.scanner.driver.frame_timeout(self.scanner.scan()) + TIMEOUT
        except ValueError:  # no frame can be taken with these settings, but it must still park
            return self.scanner.driver.timeout + TIMEOUT

    def take(self) -> None:
        """One frame, into the scanner's signals."""
        scanner, calls = self.scanner, self.calls
        with self.idle.frame():
            if isinstance(scanner, Scanner):
                scanner.trigger_with(interlock=lambda: None).wait()
            elif is_steerable(scanner):
                duration = 3e-6 * calls.get(scanner.pixels) ** 2 * calls.get(scanner.dwell)
                calls.finish(scanner, scanner.trigger, _OWN_TIMEOUT + duration)
            else:
                calls.finish(scanner, scanner.trigger, _FIXED_TIMEOUT)

    def series(self, commands: Iterable[NDArray], channel: str) -> Iterator[tuple[NDArray, bool]]:
        """One channel's frame with each command, and whether it has a saturated pixel."""
        if isinstance(self.scanner, Scanner) and isinstance(self.slm, Slm):
            # Straight to the drivers: two statuses would cost more than the reading.
            scan, index = self.scanner.scan(), list(self.channels).index(channel)
            longest = self.timeout()
            for command in commands:
                self.slm.show(command)
                with self.idle.frame(longest):
                    frame = self.scanner.acquire(scan)[index]
                yield frame, bool(frame.max() >= self.scanner.full_scale)
        else:
            for command in commands:
                self.calls.set(self.slm.pattern, command, _OWN_TIMEOUT)
                self.take()
                signals = self.channels[channel]
                frame = np.asarray(self.calls.get(signals.image))
                yield frame, bool(self.calls.get(signals.saturated))

    def park(self) -> None:
        if is_steerable(self.scanner):
            self.calls.set(self.scanner.parked, True, self.timeout())
