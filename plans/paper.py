"""The paper's experiment, step by step, to copy and edit. It takes a few minutes when simulated.

python plans/paper.py [--rig FILE] [--substacks N] [--frames N] [--modes N]
"""

import argparse

import numpy as np

from mbws_bluesky.plans import calibrate, compare, survey
from mbws_bluesky.report import depth_profile, write_report
from mbws_bluesky.startup import Session

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--rig", help="default: the simulated microscope")
parser.add_argument("--substacks", type=int, default=13)
parser.add_argument("--frames", type=int, default=41)
parser.add_argument("--modes", type=int, default=256)
options = parser.parse_args()


def experiment(microscope):
    yield from calibrate(microscope)
    yield from survey(microscope, width=500, thickness=60, frames=60)
    yield from compare(
        microscope,
        np.linspace(42, 325, options.substacks),
        frames=options.frames,
        z_step=0.5,
        modes=options.modes,
        gain=microscope.pmt.gain.get() * np.geomspace(1, 7, options.substacks),
        method="bpm",
    )


with Session("mbws-store", options.rig) as session:
    comparison = session.db[session.RE(experiment(session.microscope))[-1]]
    print(depth_profile(comparison, gains=True).round(1).to_string())
    print(depth_profile(comparison).round())
    write_report(comparison, "paper.html")
