"""Which solver is chosen, and its signal share against `wpm`, over roughness, index step and NA.

    python benchmarks/solver_choice.py

In brackets is the share of `surface`, with a star where naming it gives a warning.
"""

import warnings

from mbws_bluesky.optics import Layers, Optics, compute_wavefront, signal_share
from mbws_bluesky.simulation import rough_surface

DEPTHS = (20, 100, 325)
SURFACES = [(2.5, 30), (0.3, 3), (1, 5), (5, 20)]
OPTICS = [(0.03, 0.8), (0.08, 0.8), (0.19, 0.8), (0.08, 0.4)]


def cell(surface, depth, optics):
    target = 0, 0, float(surface.z_at(0, 0)) + depth
    chosen = compute_wavefront(surface, target, optics)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        named = compute_wavefront(surface, target, optics, "surface")
    if chosen.method == "wpm":
        reference, text = chosen, "`wpm`"
    else:
        reference = compute_wavefront(Layers([surface], []), target, optics, "wpm")
        text = f"`{chosen.method}` {signal_share(chosen, reference):.3f}"
    star = "\\*" * bool(warned)
    return text + f" ({signal_share(named, reference):.2f}{star})" * (chosen.method != "surface")


print("| Index step, NA | rms, length (µm) | " + " | ".join(f"{d} µm" for d in DEPTHS) + " |")
print("|---" * (2 + len(DEPTHS)) + "|")
for step, aperture in OPTICS:
    optics = Optics(numerical_aperture=aperture, n_sample=1.33 + step)
    for rms, length in SURFACES:
        surface = rough_surface(rms, length, width=600, pitch=0.5)
        cells = " | ".join(cell(surface, depth, optics) for depth in DEPTHS)
        print(f"| {step}, {aperture} | {rms}, {length} | {cells} |", flush=True)
