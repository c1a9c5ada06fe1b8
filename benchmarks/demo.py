"""Time and peak memory of `mbws demo`: local, over Channel Access, and at the paper's size.

python benchmarks/demo.py
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from _timing import peak_megabytes

MBWS = [sys.executable, "-m", "mbws_bluesky"]
EPICS_RIG = Path(__file__).parents[1] / "devices/epics.toml"


def demo(label, *options):
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        memory = peak_megabytes(*MBWS, "demo", "--out", out, *options, **quiet)
        seconds = time.perf_counter() - began
        ratio = json.loads(Path(out, "summary.json").read_text())["model_over_best_other"][-1]
    print(
        f"{label:10}{seconds:6.0f} s{memory:6.0f} MB   model / best other {ratio:.0f}", flush=True
    )


demo("local")
with subprocess.Popen([*MBWS, "ioc"], stdout=subprocess.PIPE) as ioc:
    try:
        ioc.stdout.readline()  # it prints one line when it is ready
        demo("EPICS", "--rig", EPICS_RIG)
    finally:
        ioc.terminate()
demo("--paper", "--paper")
