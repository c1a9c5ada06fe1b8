"""How long the commands keep a user waiting, as ratios that hold on any computer.

python benchmarks/waits.py [runs] [shell] [correct] [report] [demo] [install]

By default all but `install`. Each wait is the shortest of three, by the clock and in CPU time.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np
from peers import paper_bpm as paper
from scipy import special

from mbws_bluesky.files import write_ome_tiff
from mbws_bluesky.simulation import rough_surface

ROOT = Path(__file__).parents[1]
MBWS = [sys.executable, "-m", "mbws_bluesky"]
TARGETS = {"runs": 0.5, "shell": 2.0, "correct": 3.0, "report": 2.5, "demo": 0.8}


def seconds(work: Callable[[], object], repeats: int = 3) -> np.ndarray:
    def now() -> np.ndarray:
        uses = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        return np.array([time.perf_counter(), sum(use.ru_utime + use.ru_stime for use in uses)])

    times = []
    for _ in range(repeats):
        began = now()
        work()
        times.append(now() - began)
    return np.min(times, axis=0)


def run(*command: object, typed: str = "") -> None:
    done = subprocess.run([*map(str, command)], input=typed, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")


def show(name: str, wait: np.ndarray, unit: np.ndarray, of: str) -> None:
    clock, cpu = wait / unit
    print(
        f"mbws {name:8}{wait[0]:7.1f} s{clock:7.2f} × {of} ({cpu:.2f} in CPU time); "
        f"target {TARGETS[name]}",
        flush=True,
    )


def write_survey(path: str) -> None:
    """60 × 512², with 20 photons a pixel above the surface."""
    height, z = rough_surface(2.5, 30, width=512).z, np.arange(5.0, 65.0)[:, None, None]
    counts = 100 + np.random.default_rng(0).poisson(20 * special.ndtr((height - z) / 0.8))
    write_ome_tiff(path, counts.astype(np.uint16), 1.0, 1.0)


def commands(names: list[str]) -> None:
    if {"demo", "runs", "report", "shell"} & set(names):
        demo = seconds(lambda: run(*MBWS, "demo", "--out", "demo"), 1)
    if "demo" in names:
        surface = rough_surface(3.0, 30.0, width=576)
        target = (0.0, 0.0, surface.mean_z + 325)
        baseline = seconds(lambda: paper.paper_bpm(surface, target), 1)
        show("demo", demo, baseline, "a wavefront by the paper's algorithm")
    write_survey("survey.ome.tif")
    store, folders = ("--store", "demo/store"), count()
    aim = ("--target", 0, 0, 200, "--depth")
    waits = {
        "runs": lambda: run(*MBWS, "runs", *store),
        # It ends at its first prompt, without the time that tidying up takes.
        "shell": lambda: run(*MBWS, "shell", *store, typed="import os; os._exit(0)\n"),
        "correct": lambda: run(*MBWS, "correct", "survey.ome.tif", *aim, "--out", next(folders)),
        "report": lambda: run(*MBWS, "report", *store),
    }
    for name in filter(names.__contains__, waits):
        unit = seconds(lambda: run(sys.executable, "-c", "import bluesky, ophyd, IPython"))
        show(name, seconds(waits[name]), unit, "`import bluesky, ophyd, IPython`")


def install() -> None:
    """What `make demo` installs, with empty caches."""
    os.environ |= {"UV_NO_CACHE": "1", "PIP_NO_CACHE_DIR": "1"}
    venv = Path("venv").resolve()
    clock, cpu = seconds(lambda: run("make", "-C", ROOT, f"VENV={venv}", venv / ".installed"), 1)
    size = sum(path.lstat().st_size for path in venv.rglob("*"))
    packages = len(list(venv.glob("lib/*/site-packages/*.dist-info")))
    print(f"install: {clock:.0f} s ({cpu:.0f} s of CPU), {packages} packages, {size / 1e9:.2f} GB")


if __name__ == "__main__":
    wanted = sys.argv[1:] or list(TARGETS)
    if unknown := set(wanted) - {*TARGETS, "install"}:
        sys.exit(f"There is no wait {unknown.pop()!r}.\n{__doc__}")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        commands(wanted)
        if "install" in wanted:
            install()
