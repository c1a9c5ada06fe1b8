"""One detector channel: from photons to counts."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

FULL_SCALE = 65535
#: The dwell (µs) to which the counts per photon refer.
REFERENCE_DWELL = 4.0
COUNTS_PER_PHOTON = 40.0
#: With the default stray light, the digitiser's offset makes up the paper's 66 counts.
OFFSET = 64.0
#: The PMT trips when a frame's mean passes this many counts.
OVERLOAD = 20000.0

#: What a channel's filter lets through.
Sees = Literal["all", "dye", "specimen"]


@dataclass
class Detector:
    #: None for a detector without noise.
    rng: np.random.Generator | None
    #: Counts rms at the reference dwell.
    read_noise: float
    sees: Sees = "all"
    gain: float = 1.0
    overloaded: bool = False

    def counts(self, photons: NDArray, dwell: float) -> NDArray[np.uint16]:
        averaging, read_noise = REFERENCE_DWELL / dwell, 0.0
        if self.rng is not None:
            photons = self.rng.poisson(photons)
            spread = self.read_noise * averaging**0.5
            read_noise = spread * self.rng.standard_normal(photons.shape, np.float32)
        signal = photons * (COUNTS_PER_PHOTON * averaging * self.gain)
        self.overloaded |= bool(signal.mean() > OVERLOAD)
        counts = OFFSET + read_noise + signal * (not self.overloaded)
        return np.clip(np.rint(counts), 0, FULL_SCALE).astype(np.uint16)
