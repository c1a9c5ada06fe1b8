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
from tests.bench import Bench
from tests.truth import share_now


def before_and_after(title, before, after):
    figure = Figure((8, 4.4), layout="constrained")
    names = "No correction", "Model-based"
    for axes, stack, name in zip(figure.subplots(1, 2), (before, after), names, strict=True):
        axes.imshow(stack.max(axis=0), "magma", vmin=66, vmax=np.percentile(after.max(0), 99.5))
        axes.set(title=name, xticks=[], yticks=[])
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
        title = name + " on an imperfect microscope" * bool(faults)
        title += f": {rehearsal.depths[-1]:g} µm deep, {rehearsal.width:g} µm across"
        frames = np.array([event["data"]["image"] for event in bench.events()[-18:]])
        save(before_and_after(title, *np.split(frames, 2)), case)
        profile = depth_profile(bench.db[uids[-1]])
        for depth, gain in zip(rehearsal.depths, profile["model"] / profile["none"], strict=True):
            shares = []
            for correction in ("none", "model"):
                bench.run(correct_at, depth, x=rehearsal.x, correction=correction)
                shares.append(share_now(bench, "wpm" if name == "skull" else "rays"))
            print(f"  {depth} µm: share {shares[0]:.3f} → {shares[1]:.3f}; cells {gain:.1f}×")
