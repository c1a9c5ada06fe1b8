"""Wavefronts that stored runs are verified against. With release 0.1.0 installed, this writes them:

python tests/optics/released_cases.py
"""

from pathlib import Path

import numpy as np

from mbws_bluesky.optics import Interface, Optics, compute_wavefront

FILE = Path(__file__).parents[1] / "data" / "wavefronts-0.1.0.npz"
# Height of the ripples (µm), depth, optics.
SAMPLES = {
    "gentle": (2.0, 130, Optics()),
    "steep": (7.0, 45, Optics()),
    "glass": (1.5, 50, Optics(0.92, 1.0, 1.33, 1.52)),
    "thinner": (3.0, 70, Optics(0.804, 0.6, 1.406, 1.34)),
}
CASES = [(name, method) for name in SAMPLES for method in ("surface", "wpm", "bpm", "volume")]


def phases(name, method):
    """The piezo's position, and the phase at 400 points of the pupil."""
    height, depth, optics = SAMPLES[name]
    x = np.arange(280) * 0.9
    ripples = np.sin(x / 9 + x[:, None] / 23) + np.cos(x[:, None] / 7) * np.sin(x / 13)
    model = Interface(30 + height * ripples + 0.02 * x, 0.9)
    if method == "volume":
        model, method = model.index_volume(optics, 0.8), "bpm"
    wavefront = compute_wavefront(model, (8, -5, 32 + depth), optics, method)
    k = optics.k_max * np.sqrt(np.arange(400) / 400) * np.exp(2.4j * np.arange(400))
    return np.append(wavefront.nominal_z, wavefront.phase_at(k.real, k.imag)).astype(np.float32)


if __name__ == "__main__":
    np.savez_compressed(FILE, **{"_".join(case): phases(*case) for case in CASES})
