"""`fit_model(fit=["surface"])` on the simulator, scored where it never measured.

    python benchmarks/fit_surface.py wrong | right | skull [SEED ...]

"wrong" adds 1.2 µm rms to the true surface; "right" is a real survey; "skull" knows the outer face
and takes the inner one for flat. The score is `wpm`'s on the true sample, at the exact target.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from mbws_bluesky import plans
from mbws_bluesky.optics import Interface, Layers, compute_wavefront, signal_share
from mbws_bluesky.simulation import rough_surface
from mbws_bluesky.store import read_stream
from tests.bench import Bench

DEPTHS, TARGETS = [150, 200, 250], 8


def models(bench, case, seed):
    """The truth, and what the plan is given."""
    if case == "skull":
        truth = bench.world.true_surface
        outer, inner = truth.interfaces
        flat = Interface(np.full_like(inner.z, inner.mean_z), inner.pitch)
        return truth, Layers([outer, flat], truth.indices)
    truth = bench.world.true_surface
    if case == "right":
        return truth, bench.run(plans.survey)
    error = rough_surface(1.2, 30, width=len(truth.z), seed=seed + 1000).z - 35
    return truth, Interface(truth.z + error, truth.pitch)


def main(case, *seeds):
    for seed in map(int, seeds or range(4)):
        sample = "skull" if case == "skull" else "paper"
        with (
            tempfile.TemporaryDirectory() as store,
            Bench(store, seed=seed, sample=sample) as bench,
        ):
            (truth, given), optics = models(bench, case, seed), bench.microscope.optics
            fit = bench.run(plans.fit_model, DEPTHS, fit=["surface"], model=given)
            searches = read_stream(bench.db[-1], "search")
        targets = np.random.default_rng(seed).uniform((-50, -50, 150), (50, 50, 250), (TARGETS, 3))
        shares = []
        for target in targets + np.array([0, 0, truth.surface_z]):
            exact = compute_wavefront(truth, target, optics, "wpm")
            found = (compute_wavefront(model, target, optics) for model in (given, fit.model))
            shares.append([signal_share(wavefront, exact) for wavefront in found])
        before, after = np.transpose(shares)
        print(
            f"seed {seed}: {before.mean():.3f} to {after.mean():.3f} (lowest {after.min():.3f}), "
            f"{searches['readings'].sum()} readings at {len(searches['readings'])} places",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
