"""The signal share at 325 µm on a microscope with faults, of what its SLM could give at best.

    python benchmarks/imperfect.py all [SEED ...]     every fault at once (default: 0 to 11)
    python benchmarks/imperfect.py each [FAULT ...]   one fault at a time, before and after
    python benchmarks/imperfect.py other [LAB ...]    the tests' second microscope, by name or seed

"After" is `calibrate`, `survey`, `fit_model`, ten minutes' wait and `register`, with no camera.
"Before" is the paper's calibration without error of measurement: M, G as gradients show it, and the
beam's centre. Shares are of the pattern on the SLM, with the true surface and optics.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from mbws_bluesky import plans
from mbws_bluesky.optics import Calibration
from tests import other_microscope
from tests.bench import Bench
from tests.truth import share_now, true_calibration

DEPTH, WAIT = 325, 600
FAULTS = {
    "none": {},
    "sign": {"slm_sign": -1},
    "span 1.6": {"slm_span": 1.6, "slm_gamma": 0.75},
    "span 3": {"slm_span": 3.0, "slm_gamma": 1.3},
    "cross-talk": {"slm_crosstalk": 1.0},
    "unmodulated": {"slm_unmodulated": 0.15},
    "centre": {"pupil_offset": (-22, 0)},
    "distortion": {"distortion": 0.03},
    "curvature": {"field_curvature": 8.0},
    "aberration": {"aberration": (0, 0, 0, 0, 0.3, -0.2, 0.25, 0.2, -0.15, 0.15, 0.3)},
    "index": {"index_error": 0.025},
    "drift": {"drift": (0.3, -0.2, 0.3)},
    "bleaching": {"bleaching": 1.0},
}


def before(bench):
    truth = bench.truth
    G = truth.slm_sign * truth.M @ truth.C.T
    bench.microscope.calibration = Calibration(truth.M, G, truth.beam_center)
    bench.run(plans.survey)
    bench.world.clock += WAIT
    bench.run(plans.correct_at, DEPTH)
    return share_now(bench)


def after(bench, fit=True):
    with contextlib.redirect_stdout(io.StringIO()):
        bench.run(plans.calibrate, skip=["beam"])
        cost = bench.events("cost")[0]["data"]
        bench.run(plans.survey)
        if fit:
            bench.run(plans.fit_model, [250], gain=3)
        if any(bench.truth.drift):
            bench.world.clock += WAIT
            bench.run(plans.register)
    bench.run(plans.correct_at, DEPTH)
    return share_now(bench), cost


def errors(bench):
    """Of each part, rms; and that over the uncertainty that the calibration states."""
    found, true = bench.microscope.calibration, true_calibration(bench.world)
    used = np.unique(found.levels(np.linspace(-np.pi, np.pi, 999)))
    response = found.phases(used) - bench.world.panel.phases[used]
    correction = np.pad(found.system_correction, (0, 22 - len(found.system_correction)))
    names = "M", "G", "center", "unmodulated", "distortion", "curvature"
    misses = {name: np.subtract(getattr(found, name), getattr(true, name)) for name in names}
    misses["response"] = response - response.mean()
    misses["system_correction"] = (correction - true.system_correction)[4:]
    rms = {name: np.sqrt(np.mean(np.square(miss))) for name, miss in misses.items()}
    return {name: (error, error / found.uncertainty[name]) for name, error in rms.items()}


def spent(cost):
    return "{frames:.0f} frames, {patterns:.0f} patterns, {seconds:.0f} s".format(**cost)


def all_faults(folder, seeds):
    shares, missed = [], []
    for seed in map(int, seeds or range(12)):
        with Bench(folder / str(seed), calibrated=False, seed=seed, imperfect=True) as bench:
            share, cost = after(bench)
            index = bench.microscope.optics.n_sample - bench.world.true_optics.n_sample
            print(f"seed {seed}: {share:.3f}, index off by {index:+.4f}; {spent(cost)}", flush=True)
            shares.append(share)
            missed.append(errors(bench))
    print(f"median {np.median(shares):.3f}, worst {min(shares):.3f}")
    for name in missed[0]:
        error, ratio = np.median([miss[name] for miss in missed], axis=0)
        print(f"{name}: median error {error:.2g}, {ratio:.1f} times its stated uncertainty")


def each_fault(folder, names):
    for name in names or FAULTS:
        with Bench(folder / name, calibrated=False, **FAULTS[name]) as bench:
            was = before(bench)
        with Bench(folder / name, calibrated=False, **FAULTS[name]) as bench:
            print(f"{name}: {was:.3f} -> {after(bench, name == 'index')[0]:.3f}", flush=True)


def share_on(folder, lab, depth=200):
    rig, hardware = other_microscope.rig_file(folder, lab)
    with Bench(folder / "store", rig, calibrated=False) as bench:
        microscope = bench.microscope
        microscope.ask = lambda request: None
        with contextlib.redirect_stdout(io.StringIO()):
            found = bench.run(plans.calibrate)
        cost = bench.events("cost")[0]["data"]
        microscope.laser.power.put(25 if lab.counting else 10)
        bench.run(plans.survey, width=min(found.zoom_for(1), 560), pixels=280)
        bench.run(plans.correct_at, depth)
        offset = microscope.scanner.offset_x.get(), microscope.scanner.offset_y.get()
        return f"{hardware.share(offset):.3f} at {depth} µm; {spent(cost)}"


def other(folder, names):
    for name in names or (*other_microscope.LABS, *map(str, range(12, 24))):
        lab = other_microscope.LABS.get(name) or other_microscope.random_lab(int(name))
        (folder / name).mkdir()
        try:
            print(f"{name}: {share_on(folder / name, lab)}", flush=True)
        except ValueError as refusal:
            print(f"{name}: {refusal}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["all"], ["each"], ["other"]):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        {"all": all_faults, "each": each_fault, "other": other}[sys.argv[1]](
            Path(scratch), sys.argv[2:]
        )
