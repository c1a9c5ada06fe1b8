"""Time, peak memory and signal share of each solver, beside the paper's algorithm.

    python benchmarks/solvers.py [--peer PYTHON_WITH_DIFFRACTIO]

Each contender runs in a process of its own. Memory is that whole process's peak.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import _paper_bpm as paper
import numpy as np
from _timing import median_seconds, peak_megabytes

from mbws_bluesky.optics import Calibration, _stepping, compute_wavefront, signal_share, slm_pattern
from mbws_bluesky.simulation import rough_surface

PEER_DEPTH, PEER_SIZE = 100.0, 600
FIRST = """
import numpy as np
from mbws_bluesky.optics import Interface, compute_wavefront
compute_wavefront(Interface(np.load({!r}), 1.0), (0, 0, 360))
"""


def case(depth):
    interface = rough_surface(3.0, 30.0, width=576)
    return interface, (0.0, 0.0, interface.mean_z + depth)


def contend(method, depth, folder):
    interface, target = case(float(depth))
    if method == "baseline":
        began = time.perf_counter()
        wavefront = paper.paper_bpm(interface, target)
        seconds = time.perf_counter() - began
    else:
        wavefront = compute_wavefront(interface, target, method=method)
        seconds = median_seconds(lambda: compute_wavefront(interface, target, method=method))
    Path(folder, "result").write_bytes(pickle.dumps((seconds, wavefront)))


def ours(method, depth, folder):
    memory = peak_megabytes(sys.executable, __file__, "--contend", method, depth, folder)
    return method, *pickle.loads((folder / "result").read_bytes()), memory


def diffractio(python, method, folder):
    interface, target = case(PEER_DEPTH)
    heights, field = paper.inputs(interface, target, PEER_SIZE)
    optics, grid = (
        paper.OPTICS,
        {"pitch": paper.PITCH, "layers": paper.LAYERS, "bottom": paper.BOTTOM},
    )
    light = {"wavelength": optics.wavelength, "indices": [optics.n_immersion, optics.n_sample]}
    np.savez(folder / "peer_in.npz", heights=heights, field=field, **grid, **light)
    script = Path(__file__).with_name("_diffractio_peer.py")
    memory = peak_megabytes(python, script, method, folder, stdout=subprocess.DEVNULL)
    with np.load(folder / "peer_out.npz") as out:
        wavefront = paper.wavefront_from(out["field"], interface, target)
        return f"diffractio {method}", float(out["seconds"]), wavefront, memory


def table(depth, rows):
    _stepping.PATH_PER_LAYER, usual = 0.02, _stepping.PATH_PER_LAYER
    reference = compute_wavefront(*case(depth), method="wpm")
    _stepping.PATH_PER_LAYER = usual
    print(f"\nTarget {depth:g} µm deep; shares against wpm in 0.2 µm layers")
    print(f"{'':16}{'seconds':>9}{'speed':>9}{'peak MB':>9}{'share':>8}")
    for name, seconds, wavefront, memory in rows:
        speed, share = rows[0][1] / seconds, signal_share(wavefront, reference)
        print(f"{name:16}{seconds:9.4f}{speed:8.0f}×{memory:9.0f}{share:8.3f}", flush=True)


def main(peer, folder):
    methods = "bpm", "wpm", "surface"
    table(325, [ours(method, 325, folder) for method in ("baseline", *methods)])
    if peer:
        rows = [diffractio(peer, method, folder) for method in ("BPM", "WPM")]
        table(PEER_DEPTH, rows + [ours(method, PEER_DEPTH, folder) for method in methods])
    else:
        print("\ndiffractio is left out: give --peer, a Python that has it.")

    interface, target = case(325)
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
    parser.add_argument("--contend", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.contend:
        contend(*options.contend)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(options.peer, Path(scratch))
