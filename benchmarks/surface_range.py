"""The signal share of `surface` against `wpm`, over roughness, slope, depth and index step.

    python benchmarks/surface_range.py

A star marks the cases in which `surface` warns.
"""

import warnings

from mbws_bluesky.optics import Optics, compute_wavefront, signal_share
from mbws_bluesky.simulation import rough_surface

DEPTHS = (20, 45, 100, 325)
SURFACES = [(2.5, 30), (0.3, 3), (10, 60), (1, 5), (5, 20), (5, 12)]

print(
    "| Index step | rms, length (µm) | rms slope | " + " | ".join(f"{d} µm" for d in DEPTHS) + " |"
)
print("|---" * (3 + len(DEPTHS)) + "|")
for step in (0.03, 0.08, 0.19):
    optics = Optics(n_sample=1.33 + step)
    for rms, length in SURFACES:
        surface, cells = rough_surface(rms, length, width=600, pitch=0.5), []
        for depth in DEPTHS:
            target = 0, 0, float(surface.z[600, 600]) + depth
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always")
                fast = compute_wavefront(surface, target, optics)
            share = signal_share(fast, compute_wavefront(surface, target, optics, "wpm"))
            cells.append(f"{share:.3f}" + "\\*" * bool(warned))
        slope = 2**0.5 * rms / length
        print(f"| {step} | {rms}, {length} | {slope:.2f} | " + " | ".join(cells) + " |", flush=True)
