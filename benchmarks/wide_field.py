"""What the package's own work adds to the scanner's time in a 100 µm `wide_field`, 250 µm deep.

python benchmarks/wide_field.py [DWELL ...]

Only the scanner takes time: the piezo and the SLM are there at once.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _timed_scanner import Scanner
from bluesky.plan_stubs import mv

from mbws_bluesky.drivers import read_rig
from mbws_bluesky.optics import Calibration
from mbws_bluesky.plans import wide_field
from mbws_bluesky.simulation import rough_surface
from mbws_bluesky.startup import Session

RIG = 'format = 1\n[optics]\n[scanner]\ndriver = "_timed_scanner:Scanner"\n' + "".join(
    f'[{name}]\ndriver = "simulated"\n' for name in ("pmt", "laser", "piezo", "slm")
)
M, C = np.eye(2) / 1.5, np.eye(2) * 86.0

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "rig.toml").write_text(RIG, encoding="utf-8")
    with Session(Path(folder, "store"), read_rig(Path(folder, "rig.toml")), progress=False) as lab:
        microscope, model = lab.microscope, rough_surface(2.5, 30, width=700)
        microscope.calibration = Calibration(M, M @ C.T, (960, 576))
        lab.RE(wide_field(microscope, 250, width=10, thickness=1, model=model))  # to warm up
        for dwell in map(float, sys.argv[1:] or (4, 20)):
            lab.RE(mv(microscope.scanner.dwell, dwell))
            Scanner.seconds, began = 0.0, time.perf_counter()
            lab.RE(wide_field(microscope, 250, model=model))
            own = time.perf_counter() - began - Scanner.seconds
            frames = lab.db[-1].start["num_points"]
            print(
                f"{dwell:g} µs a pixel: {frames} frames, {Scanner.seconds:.1f} s of scanning, "
                f"{own / Scanner.seconds:.0%} more: {1e3 * own / frames:.1f} ms a frame"
            )
