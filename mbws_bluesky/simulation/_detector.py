"""One detector channel: from photons to counts."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

FULL_SCALE = 65535
#: The dwell (µs) to which the counts per photon refer.
REFERENCE_DWELL = 4.0
COUNTS_PER_PHOTON = 40.0
#: Stray light (photons per µs) and the digitiser's offset make up the paper's 66 counts.
STRAY_LIGHT, OFFSET, READ_NOISE = 0.0125, 64.0, 12.0
#: The PMT trips when a frame's mean passes this many counts.
OVERLOAD = 20000.0

#: What a channel's filter lets through.
Sees = Literal["all", "dye", "specimen"]


@dataclass
class Detector:
    #: None for a detector without noise.
    rng: np.random.Generator | None
    sees: Sees = "all"
    gain: float = 1.0
    overloaded: bool = False

    def counts(self, photons: NDArray, dwell: float) -> NDArray[np.uint16]:
        averaging, read_noise = REFERENCE_DWELL / dwell, 0.0
        if self.rng is not None:
            photons = self.rng.poisson(photons)
            read_noise = (
                READ_NOISE * averaging**0.5 * self.rng.standard_normal(photons.shape, np.float32)
            )
        signal = photons * (COUNTS_PER_PHOTON * averaging * self.gain)
        self.overloaded |= bool(signal.mean() > OVERLOAD)
        counts = OFFSET + read_noise + signal * (not self.overloaded)
        return np.clip(np.rint(counts), 0, FULL_SCALE).astype(np.uint16)
