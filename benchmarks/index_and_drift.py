"""The errors of `fit_model`'s index and of `register`, simulated, with a true calibration.

python benchmarks/index_and_drift.py [CASE ...]
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from mbws_bluesky import plans
from tests.bench import Bench
from tests.truth import true_calibration

WINDOW = {"dye": "sheet", "shape": "window", "width": 200, "pixels": 200}
#: The simulator's keys, the survey's options, and the depth.
CASES = {
    "beads": ({}, {"pixels": 256}, 250),
    "cells": ({"specimen": "cells"}, {"pixels": 256}, 250),
    "window": ({"specimen": "cells", "sample": "window"}, WINDOW, 500),
}


def errors(bench, options, depth):
    bench.microscope.calibration = true_calibration(bench.world)
    bench.run(plans.survey, **options)
    try:
        fit = bench.run(plans.fit_model, [depth], gain=2)
        miss = fit.n_sample - bench.world.true_optics.n_sample
        index = f"index off by {miss:+.4f} (stated ± {fit.n_sample_error:.4f})"
    except ValueError as refusal:
        index = f"{refusal} It is {bench.world.true_optics.n_sample:.4f}"
    bench.world.clock += 3600
    miss = np.subtract(bench.run(plans.register), bench.world.drifted)
    return f"{index}; drift off by {miss.round(2)} µm, from {len(bench.events('surface'))} frames"


for case in sys.argv[1:] or CASES:
    keys, options, depth = CASES[case]
    for seed, error in enumerate((0.025, -0.03, 0.01)):
        drift = tuple(np.random.default_rng(seed).uniform(-8, 8, 3) / 60)
        with (
            tempfile.TemporaryDirectory() as store,
            contextlib.redirect_stdout(io.StringIO()),
            Bench(store, seed=seed, index_error=error, drift=drift, **keys) as bench,
        ):
            found = errors(bench, options, depth)
        print(f"{case}, seed {seed}: {found}", flush=True)
