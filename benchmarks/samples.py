"""Each rehearsal of `mbws demo --sample`: its fit, its time, its signal share and its picture.

python benchmarks/samples.py [NAME[-imperfect] ...]

The shares are of the SLM's pattern on the true sample. The pictures go to docs/pictures.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _pictures import save
from matplotlib.figure import Figure

sys.path.insert(0, str(Path(__file__).parents[1]))

from mbws_bluesky.cli._samples import REHEARSALS
from mbws_bluesky.plans import correct_at
from mbws_bluesky.report import depth_profile, write_report
from mbws_bluesky.runs import stored_fit
from mbws_bluesky.store import read_stream
from tests.bench import Bench
from tests.truth import share_now

TITLES = {
    "none": "No correction",
    "system": "System correction alone",
    "model": "With the model",
}
PLACES = {
    "window": "brain 300 µm under a tilted window",
    "skull": "brain 160 µm under a clear skull",
    "tube": "cells 90 µm inside a glass tube",
    "spheroid": "spheroid, 190 µm below its top",
}


def side_by_side(title, stacks):
    figure = Figure(
        (min(4 * len(stacks), 10.5), 4.4 if len(stacks) < 3 else 4), layout="constrained"
    )
    brightest = np.percentile(stacks["model"].max(axis=0), 99.5)
    for axes, (name, stack) in zip(figure.subplots(1, len(stacks)), stacks.items(), strict=True):
        axes.imshow(stack.max(axis=0), "magma", vmin=66, vmax=brightest)
        axes.set(title=TITLES[name], xticks=[], yticks=[])
    figure.suptitle(f"Simulated {title}; one colour scale", size=10)
    return figure


for case in sys.argv[1:] or (*REHEARSALS, "window-imperfect"):
    name, _, faults = case.partition("-")
    rehearsal, folder = REHEARSALS[name], Path(tempfile.mkdtemp(prefix=f"mbws-{case}-"))
    simulation = {"sample": name, "specimen": "cells", "imperfect": bool(faults)}
    with Bench(folder / "store", calibrated=False, **simulation) as bench:
        began = time.process_time()
        uids = bench.RE(rehearsal.plan(bench.microscope))
        write_report(bench.db[uids[-1]], folder / "report.html")
        print(f"{folder / 'report.html'}: {time.process_time() - began:.0f} s of CPU")
        print(f"  {stored_fit(bench.db[uids[1]]).summary}\n  truth: {bench.world.true_surface}")
        run = bench.db[uids[-1]]
        corrections = list(depth_profile(run))
        title = f"{PLACES[name]}, on {'an imperfect' if faults else 'a good'} microscope"
        frames = read_stream(run, "primary", ["image"])["image"]
        deepest = frames.reshape(len(rehearsal.depths), len(corrections), -1, *frames.shape[1:])[-1]
        stacks = dict(zip(corrections, deepest, strict=True))
        save(side_by_side(f"{title}; {rehearsal.width:g} µm across", stacks), case)
        for depth, gains in depth_profile(run, gains=True).iterrows():
            shares = []
            for correction in corrections:
                bench.run(correct_at, depth, x=rehearsal.x, correction=correction)
                shares.append(share_now(bench, "wpm" if name == "skull" else "rays"))
            listed = " → ".join(f"{share:.3f}" for share in shares)
            print(f"  {depth} µm: share {listed}; cells {gains.round(2).to_dict()}", flush=True)
