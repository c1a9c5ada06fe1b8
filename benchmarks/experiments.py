"""What the method achieves in the simulator, always with a measured calibration and survey.

    python benchmarks/experiments.py seeds | shallow [SEED ...]
    python benchmarks/experiments.py noise | wide_field | refine | prediction | volume

It scores against the simulator's truth, with the tests' bench.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).parents[1]))

from mbws_bluesky import plans
from mbws_bluesky.optics import Interface, predict_focus
from mbws_bluesky.report import depth_profile
from mbws_bluesky.simulation import rough_surface
from mbws_bluesky.store import read_stream, read_volume
from tests.bench import Bench

DEMO = {"depths": [89, 168, 246, 325], "frames": 21, "method": "surface"}
DEEP = {"gain": 7, "frames": 21, "z_step": 0.5}
ABERRATION = (0, 0, 0, 0, 0.5, -0.4, 0.3, 0, 0, 0.2, -0.35)


def surveyed(store, skip=(), **simulation):
    bench = Bench(store, calibrated=False, **simulation)
    bench.run(plans.calibrate, skip=skip)
    bench.run(plans.survey)
    return bench


def seeds(store, *chosen):
    print("seed | feedback / base at 89, 168, 246, 325 µm | at 325 µm: model / best other, "
          "model / mirrored, model / other sample | lowest share | "
          "model / base, background-free | base")  # fmt: skip
    for seed in map(int, chosen or range(12)):
        with Bench(store, calibrated=False, seed=seed) as bench:
            bench.run(plans.paper_experiment, **DEMO)
            signal, shown = depth_profile(bench.db[-1]), read_stream(bench.db[-1], "wavefront")
            shares = [
                bench.share(
                    shown["slm_pattern"][n], (0, 0, shown["target_z"][n]), shown["nominal_z"][n]
                )
                for n in np.flatnonzero(shown["correction"] == "model")
            ]
            dark = np.median(read_stream(bench.db[-1], "primary", ["image"], [-1])["image"]) / 7
            free = signal.iloc[-1] - dark
            deepest, found = signal.iloc[-1], bench.microscope.survey.interface
            rivals = [deepest.drop("model").max()]
            # Without a system correction, a flat SLM is what the gains count from.
            base = "system" if "system" in signal else "none"
            for wrong in (
                Interface(found.z[:, ::-1], found.pitch),
                rough_surface(2.5, 30, seed=99),
            ):
                bench.run(plans.model_stack, [325], model=wrong, **DEEP)
                rivals.append(bench.signals()[0])
            helped = (signal["feedback"] / signal[base]).to_numpy().round(1)
            print(
                seed,
                helped,
                (deepest["model"] / np.array(rivals)).round(1),
                f"{min(shares):.3f}",
                f"{free['model'] / free[base]:.0f}",
                base,
                flush=True,
            )


def noise(store):
    for seed in range(3):
        with Bench(store, calibrated=False, seed=seed, noise=False) as bench:
            bench.run(plans.paper_experiment, **DEMO | {"depths": [42, *DEMO["depths"]]})
            gains = depth_profile(bench.db[-1], gains=True)
            helped = gains["feedback_over_system"].round(2).to_dict()
            print(f"seed {seed}, noise off, feedback / system: {helped}", flush=True)


def shallow(store, *chosen):
    """A poor objective, 12 µm under a flat surface, where the model has nothing to correct."""
    for seed in map(int, chosen or range(7101, 7106)):
        with surveyed(
            Path(store, str(seed)), seed=seed, sample="flat", aberration=ABERRATION
        ) as bench:
            for _ in range(2):
                bench.run(plans.before_and_after, [12], frames=11, power=10)
            gains = depth_profile(bench.db[-2], gains=True).iloc[0].round(3).to_dict()
            # The same sub-stacks taken twice show how far noise alone moves a ratio.
            again = (depth_profile(bench.db[-1]) / depth_profile(bench.db[-2])).iloc[0]
            print(f"seed {seed}: {gains}; repeated ÷ first: {again.round(3).tolist()}", flush=True)


def mean_bead_signal(volume, beads):
    """Per bead, the brightest 1 µm² average within 1.5 µm of it, less the background."""
    smooth = volume.copy(data=ndimage.uniform_filter(volume.fillna(0), (1, 5, 5)))
    boxes = (dict(zip("xyz", map(slice, bead - 1.5, bead + 1.5), strict=True)) for bead in beads)
    return float(np.mean([smooth.sel(box).max() for box in boxes]) - volume.median())


def wide_field(store):
    with surveyed(store, seed=0) as bench:
        bench.run(plans.survey, width=600, pixels=600)
        center = np.array([0, 0, bench.microscope.survey.interface.mean_z + 250])
        half = np.array([48, 48, 4])
        beads = bench.world._fluorescence.sample.beads(center - half, center + half)
        bench.run(plans.model_stack, [250], width=100, pixels=500, frames=11, z_step=1)
        single = mean_bead_signal(read_volume(bench.db[-1]), beads)
        bench.run(plans.wide_field, 250)
        tiled = mean_bead_signal(read_volume(bench.db[-1]), beads)
        print(bench.db[-1].start["tiles"], f"{len(beads)} beads")
        print(f"Mean bead signal: one wavefront {single:.0f}, tiles {tiled:.0f}")


def refine(store):
    for seed in range(3):
        with surveyed(
            Path(store, str(seed)), ["aberration"], seed=seed, aberration=ABERRATION
        ) as bench:
            bench.run(plans.compare, [325], **DEEP)
            none, hadamard, model = depth_profile(bench.db[-1]).loc[
                325, ["none", "feedback", "model"]
            ]
            left = np.add(
                bench.run(plans.refine, 325, keep=True, **DEEP).system_correction, ABERRATION
            )
            bench.run(plans.model_stack, [325], **DEEP)
            print(
                f"seed {seed}: none {none:.0f}, Hadamard {hadamard:.0f}, model {model:.0f}, "
                f"refined {bench.signals()[0]:.0f}; {np.linalg.norm(left):.2f} of "
                f"{np.linalg.norm(ABERRATION):.2f} rad rms left",
                flush=True,
            )


def prediction(store):
    with surveyed(store, seed=0, noise=False) as bench:
        interface, sample = bench.microscope.survey.interface, bench.world._fluorescence.sample
        for depth, gain in ((100, 1), (175, 2), (250, 3)):
            near = np.array([0, 0, interface.mean_z + depth])
            beads = sample.beads(near - 20, near + 20)
            distances = np.sort(np.linalg.norm(beads[:, None] - beads, axis=2))[:, 1]
            x, y, z = beads[distances.argmax()]
            frames = {"frames": 17, "z_step": 1, "width": 8, "pixels": 27, "gain": gain}
            bench.run(plans.compare, [z - interface.mean_z], x=x, y=y, modes=4, **frames)
            stacks = bench.column("image").reshape(-1, 17 * 27**2)
            base, _, model = stacks[-3:].max(axis=1) - 64.0 - 2 * gain
            expected = predict_focus(interface, (x, y, z)).gain
            print(f"z {z:.0f} µm: predicted {expected:.0f}×, seen {model / base:.0f}×")


def volume(store):
    with surveyed(store, seed=0) as bench:
        interface = bench.microscope.survey.interface
        layers = interface.index_volume()
        np.save(Path(store, "n.npy"), layers.n)
        mapped = replace(layers, n=np.load(Path(store, "n.npy"), mmap_mode="r"))
        for model, origin in ((interface, interface.mean_z), (mapped, mapped.top)):
            bench.run(plans.model_stack, [285 - origin], frames=21, model=model, method="bpm")
            print(f"{type(model).__name__}: signal {bench.signals()[0]:.0f}")


ALL = seeds, shallow, noise, wide_field, refine, prediction, volume
EXPERIMENTS = {experiment.__name__: experiment for experiment in ALL}
if len(sys.argv) < 2 or sys.argv[1] not in EXPERIMENTS:
    sys.exit(__doc__)
with tempfile.TemporaryDirectory() as folder:
    EXPERIMENTS[sys.argv[1]](folder, *sys.argv[2:])
