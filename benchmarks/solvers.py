"""Time, peak memory and signal share of the solvers, beside the paper's algorithm.

    python benchmarks/solvers.py [--peer PYTHON_WITH_DIFFRACTIO] [--batch]

Each contender runs in a process of its own. Memory is that whole process's peak. Speeds are ratios
of CPU time, in which a second thread gains nothing, and of the clock. The truths are the tests'.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from _timing import median_seconds, peak_megabytes
from peers import paper_bpm as paper

from mbws_bluesky.optics import (
    Calibration,
    Layers,
    Optics,
    Shells,
    compute_wavefront,
    compute_wavefronts,
    slm_pattern,
)
from mbws_bluesky.simulation import rough_surface

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.optics import samples, truths

PEER_DEPTH, PEER_SIZE = 100.0, 600
FIRST = """
import numpy as np
from mbws_bluesky.optics import Interface, compute_wavefront
compute_wavefront(Interface(np.load({!r}), 1.0), (0, 0, 360))
"""
BRAIN = Optics(n_sample=1.36)


def on_maps(model, faces, media, target, optics, dz, size=2048):
    index = truths.maps([face.z for face in faces], faces[0].pitch, media)
    top = float(faces[0].z.min())
    return model, target, optics, partial(truths.plain_wpm, index, top, target, optics, size, dz)


def paper_surface(depth=325.0, size=2048):
    surface = rough_surface(3.0, 30.0, width=576)
    target = 0.0, 0.0, surface.mean_z + depth
    return on_maps(surface, [surface], [1.33, 1.41], target, Optics(), 0.15, size)


def window():
    planes, target = [(20, 0.04, -0.034), (190, 0.04, -0.034)], (30, -20, 490)
    model = Layers([samples.plane(*plane, pitch=1.0) for plane in planes], [1.52])
    return model, target, BRAIN, partial(truths.plane_waves, planes, [1.52, 1.36], target, BRAIN)


def shells(shape, target, optics, model=None):
    truth = partial(truths.snell_rays, *shape, target, optics)
    return model or Shells(*shape), target, optics, truth


def steep():
    surface = samples.rough(35, 5, 12, width=700)
    return on_maps(surface, [surface], [1.33, 1.41], (12, -9, 360), Optics(), 0.15)


def skull(length=10, as_volume=False):
    bone = samples.skull(length, width=700)
    model = samples.as_volume(bone, BRAIN, 14, 42) if as_volume else bone
    return on_maps(model, bone.interfaces, [1.33, 1.55, 1.36], (12, -9, 350), BRAIN, 0.05)


TUBE = ((5, 0, 300), (286.5, 71), [1.5106], (0.6, 0.8, 0)), (30, -20, 320)
SPHEROID = ((0, 0, 160), [150], [], None), (60, -40, 200), Optics(n_sample=1.37)
CASES = {
    "paper": paper_surface,
    "shallow": partial(paper_surface, PEER_DEPTH, 768),
    "window": window,
    "tube": partial(shells, *TUBE, Optics(0.808, n_sample=1.33)),
    "spheroid": partial(shells, *SPHEROID),
    "spheroid map": lambda: shells(*SPHEROID, samples.dome(10, 150)),
    "steep map": steep,
    "skull": skull,
    "skull volume": partial(skull, as_volume=True),
    "finer skull": partial(skull, 6),
}
SAME_TRUTH = {"skull volume": "skull"}


@cache
def truth_of(name):
    return truth_of(SAME_TRUTH[name]) if name in SAME_TRUTH else CASES[name]()[3]()


def contend(name, method, folder):
    model, target, optics, _ = CASES[name]()
    work = partial(compute_wavefront, model, target, optics, method)
    if method == "baseline":
        work = partial(paper.paper_bpm, model, target)
    else:
        work()
    times = []
    while sum(cpu for cpu, _ in times) < 2:
        began = np.array([time.process_time(), time.perf_counter()])
        wavefront = work()
        times.append([time.process_time(), time.perf_counter()] - began)
    Path(folder, "result").write_bytes(pickle.dumps((np.median(times, axis=0), wavefront)))


def ours(name, method, folder):
    memory = peak_megabytes(sys.executable, __file__, "--contend", name, method, folder)
    seconds, wavefront = pickle.loads((folder / "result").read_bytes())
    return name, wavefront.method or method, seconds, wavefront, memory


def diffractio(python, method, folder):
    interface, target, optics, _ = CASES["shallow"]()
    heights, field = paper.inputs(interface, target, PEER_SIZE)
    grid = {"pitch": paper.PITCH, "layers": paper.LAYERS, "bottom": paper.BOTTOM}
    light = {"wavelength": optics.wavelength, "indices": [optics.n_immersion, optics.n_sample]}
    np.savez(folder / "peer_in.npz", heights=heights, field=field, **grid, **light)
    script = Path(__file__).parent / "peers/diffractio_solvers.py"
    memory = peak_megabytes(python, script, method, folder, stdout=subprocess.DEVNULL)
    with np.load(folder / "peer_out.npz") as out:
        wavefront = paper.wavefront_from(out["field"], interface, target)
        return "shallow", f"diffractio {method}", np.full(2, out["seconds"]), wavefront, memory


def table(rows):
    print(f"\n{'':30}{'seconds':>9}{'speed':>9}{'by clock':>9}{'peak MB':>9}{'share':>8}")
    for name, method, seconds, wavefront, memory in rows:
        (speed, by_clock), share = rows[0][2] / seconds, truths.share(wavefront, truth_of(name))
        times = f"{seconds[0]:9.4f}{speed:8.0f}×{by_clock:8.0f}×"
        print(f"{name:14}{method:16}{times}{memory:9.0f}{share:8.3f}", flush=True)


def batches():
    """By the clock, so the machine must be otherwise idle."""
    for name, count in (("paper", 200), ("window", 200), ("tube", 200), ("skull", 24)):
        model, (x, y, z), optics, _ = CASES[name]()
        targets = [(x + offset, y, z) for offset in np.linspace(-10, 10, count)]
        work = partial(compute_wavefronts, model, targets, optics)
        with ThreadPoolExecutor(2) as executor:  # by turns, since a machine's speed wanders
            ways = work, partial(work, executor=executor)
            times = np.array([[median_seconds(way, 0) for way in ways] for _ in range(3)])
        one, gain = np.median(times[:, 0]), np.median(times[:, 0] / times[:, 1])
        print(f"{name:8}{count / one:6.0f} a second in one thread, {gain:.2f}× that in two")


def main(peer, folder):
    named = [("paper", method) for method in ("baseline", "bpm", "wpm")]
    chosen = [(name, "auto") for name in CASES if name != "shallow"]
    table([ours(name, method, folder) for name, method in named + chosen])
    if peer:
        rows = [diffractio(peer, method, folder) for method in ("BPM", "WPM")]
        table(rows + [ours("shallow", method, folder) for method in ("bpm", "wpm", "auto")])
    else:
        print("\ndiffractio is left out: give --peer, a Python that has it.")

    interface, target, _, _ = paper_surface()
    wavefront = compute_wavefront(interface, target)
    calibration = Calibration(np.eye(2), np.diag([542, -563]) / (2 * np.pi), (960, 576))
    mapping = median_seconds(lambda: slm_pattern(wavefront, calibration))
    print(f"\nWavefront to 1920 × 1152 grey levels: {mapping * 1e3:.1f} ms")
    np.save(folder / "z.npy", interface.z)
    for caches in ("empty", "warm"):
        began, script = time.perf_counter(), FIRST.format(str(folder / "z.npy"))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
        print(
            f"New process to first wavefront, {caches} caches: {time.perf_counter() - began:.1f} s"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer", help="a Python interpreter that can import diffractio")
    parser.add_argument("--batch", action="store_true", help="only compute_wavefronts on two cores")
    parser.add_argument("--contend", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.contend:
        contend(*options.contend)
    elif options.batch:
        batches()
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(options.peer, Path(scratch))
