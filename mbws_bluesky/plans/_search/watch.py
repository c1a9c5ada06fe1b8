"""Watching one bright spot while the SLM, the galvos and the piezo are put to the test."""

from collections.abc import Sequence

import bluesky.plan_stubs as bps
import numpy as np
from numpy.typing import NDArray

from ...analysis import smoothed
from .._core.corrector import show
from .._core.inputs import Inputs, Site
from .._core.messages import Plan
from .._core.run import Run
from .._core.spot import dark_frames, frames_at
from .spots import close_planes, close_view

#: A spot this many times the dark noise of a smoothed pixel is no accident of that noise.
CLEAR = 12.0


class Watch:
    """Images of a spot, above the dark level."""

    def __init__(self, run: Run, inputs: Inputs, spot: Site, *, patient: bool = False) -> None:
        self.run, self.inputs, self.spot = run, inputs, spot
        #: Whether to wait for an SLM that is slower than its driver thinks.
        self.patient = patient
        self.dark = self.dark_noise = 0.0
        self.saturated = False
        self.view = close_view(run, inputs, spot.target)

    def begin(self) -> Plan[None]:
        yield from self.look(times=2)
        frames = yield from dark_frames(self.run, 2)
        self.dark, self.dark_noise = float(np.mean(frames)), float(np.diff(frames, axis=0).std())
        self.dark_noise /= np.sqrt(2)
        yield from self.look()

    def look(self, aside: Sequence[float] | NDArray = (0, 0), times: float = 1.0) -> Plan[None]:
        center = np.add(self.spot.target[:2], aside).tolist()
        self.view = close_view(self.run, self.inputs, center, times)
        yield from self.run.scanner.aim(self.view)

    def images(
        self, pattern: NDArray, offsets: Sequence[float] | NDArray = (0.0,)
    ) -> Plan[NDArray]:
        """One for each of the piezo's offsets from the spot's focus."""
        yield from show(self.run.microscope, pattern)
        if self.patient:
            yield from bps.sleep(0.1)
            yield from show(self.run.microscope, pattern)
        frames, saturated = yield from frames_at(self.run, np.add(self.spot.nominal_z, offsets))
        self.saturated |= saturated
        return frames - self.dark

    def sharpest(
        self, pattern: NDArray, offsets: NDArray | None = None
    ) -> Plan[tuple[NDArray, float]]:
        """The brightest image through the focus, and its offset."""
        offsets = close_planes(self.inputs.optics) if offsets is None else offsets
        images = yield from self.images(pattern, offsets)
        best = int(np.argmax([smoothed(image).max() for image in images]))
        return images[best], float(offsets[best])

    def stands_out(self, image: NDArray) -> bool:
        return bool(smoothed(image).max() > CLEAR * max(self.dark_noise, 0.3) / 2.8)
