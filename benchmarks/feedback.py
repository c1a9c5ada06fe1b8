"""Feedback algorithms side by side on one simulated bead, and against the model.

    python benchmarks/feedback.py shares [ALGORITHM ...]
    python benchmarks/feedback.py speed
    python benchmarks/feedback.py headline [SEED ...]

The rows "openwfs_hadamard" and "openwfs_fourier" need the extra `benchmark`.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from mbws_bluesky.feedback import ALGORITHMS, drive, grid_of, optimise
from mbws_bluesky.optics import Calibration, Optics, SlmCorrector, compute_wavefront, pupil_pixels
from tests.feedback.beads import CASES, PUPIL, bead, surfaces

SEEDS = range(20)
OURS = "hadamard", "fourier", "dash", "modal", "auto"
PEERS = "openwfs_hadamard", "openwfs_fourier"


def best_phase(name, seen):
    if name in PEERS:
        from peers import openwfs_searches

        return getattr(openwfs_searches, name)(seen)
    return optimise(ALGORITHMS[name](), seen).phase


def shares(*names):
    starts = np.array([[bead(case, seed).share(0 * PUPIL.kx) for seed in SEEDS] for case in CASES])
    print("", *CASES, "Lowest result ÷ start", "Most exposures", sep=" | ")
    print("start", *(f"{share:.3f}" for share in np.median(starts, axis=1)), sep=" | ")
    for name in names or (*PEERS, *OURS):
        beads = [bead(case, seed) for case in CASES for seed in SEEDS]
        ends = np.reshape([seen.share(best_phase(name, seen)) for seen in beads], starts.shape)
        medians = (f"{share:.4f}" for share in np.median(ends, axis=1))
        light = max(seen.exposures for seen in beads)
        print(name, *medians, f"{(ends / starts).min():.2f}", light, sep=" | ", flush=True)


def speed():
    """Processor time for each pattern of a whole SLM: the algorithm's, and drawing it."""
    response = tuple(2.4 * np.pi * np.linspace(0, 1, 9) ** 1.2)
    calibration = Calibration(np.eye(2), np.diag([86.0, -89.0]), (960, 576), response=response)
    start = compute_wavefront(surfaces(0)[0], (0, 0, 285))
    at, _ = pupil_pixels(
        PUPIL.kx, PUPIL.ky, calibration.C, calibration.center, calibration.slm_shape
    )
    for name in OURS:
        algorithm, seen = ALGORITHMS[name](), bead("Survey", 0)
        grid, make = SlmCorrector(calibration, Optics()).for_search(grid_of(algorithm), start)
        first = calibration.phases(make(np.zeros(grid.shape)).take(at))

        def read(phases, batch, make=make, seen=seen, first=first):
            yield len(phases)
            shown = calibration.phases([make(phase).take(at) for phase in phases]) - first
            return np.mean([seen(shown) for _ in range(batch.exposure)], axis=0)

        began = time.process_time()
        readings = sum(drive(algorithm, grid, read))
        print(f"{name}: {1000 * (time.process_time() - began) / readings:.1f} ms", flush=True)


def headline(*seeds):
    """The demo's deepest sub-stack on the simulator, with the paper's search and with ours."""
    from mbws_bluesky import plans
    from mbws_bluesky.analysis import frame_signal
    from tests.bench import Bench

    print("seed | search | µs a pixel | model ÷ none, ÷ feedback | the same without the background")
    for seed in map(int, seeds or range(3)):
        with tempfile.TemporaryDirectory() as store, Bench(store, seed=seed) as bench:
            bench.run(plans.survey)
            for name, dwell in ((None, 0.5), ("auto", 0.5), ("auto", 4)):
                bench.run(
                    plans.compare, [325], algorithm=name, probe_dwell=dwell, gain=7, frames=21
                )
                stacks = bench.column("image").reshape(3, 21, 256, 256)
                signals = np.array([max(map(frame_signal, stack)) for stack in stacks])
                free = signals - np.median(stacks.reshape(3, -1), axis=1)
                gains = ((values[2] / values[:2]).round(1) for values in (signals, free))
                print(seed, name or "hadamard", dwell, *gains, sep=" | ", flush=True)


if __name__ == "__main__":
    {"shares": shares, "speed": speed, "headline": headline}[sys.argv[1]](*sys.argv[2:])
