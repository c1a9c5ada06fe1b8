"""Each rehearsal of `mbws demo --sample`: its fit, its time, its signal share and its picture.

python benchmarks/samples.py [NAME ...]

The shares are of the SLM's pattern on the true sample. The pictures go to docs/.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from mbws_bluesky.cli._samples import REHEARSALS  # noqa: E402
from mbws_bluesky.plans import correct_at  # noqa: E402
from mbws_bluesky.report import depth_profile, write_report  # noqa: E402
from mbws_bluesky.runs import stored_fit  # noqa: E402
from tests.bench import Bench  # noqa: E402
from tests.truth import share_now  # noqa: E402


def draw(name, depth, before, after):
    figure = Figure((6.4, 3.5), layout="constrained")
    titles = "No correction", "Model-based"
    for axes, stack, title in zip(figure.subplots(1, 2), (before, after), titles, strict=True):
        axes.imshow(stack.max(axis=0), "magma", vmin=66, vmax=np.percentile(after.max(0), 99.5))
        axes.set(title=title, xticks=[], yticks=[])
    figure.suptitle(f"Simulated {name}, {depth:g} µm deep: 46 µm across, one colour scale", size=10)
    path = ROOT / f"docs/pictures/{name}.png"
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(48).save(path, optimize=True)


for name in sys.argv[1:] or REHEARSALS:
    rehearsal, folder = REHEARSALS[name], Path(tempfile.mkdtemp(prefix=f"mbws-{name}-"))
    with Bench(folder / "store", calibrated=False, sample=name, specimen="cells") as bench:
        began = time.process_time()
        uids = bench.RE(rehearsal.plan(bench.microscope))
        write_report(bench.db[uids[-1]], folder / "report.html")
        print(f"{folder / 'report.html'}: {time.process_time() - began:.0f} s of CPU")
        print(f"  {stored_fit(bench.db[uids[1]]).summary}\n  truth: {bench.world.true_surface}")
        draw(
            name,
            rehearsal.depths[-1],
            *np.split(np.array([e["data"]["image"] for e in bench.events()[-18:]]), 2),
        )
        profile = depth_profile(bench.db[uids[-1]])
        for depth, gain in zip(rehearsal.depths, profile["model"] / profile["none"], strict=True):
            shares = []
            for correction in ("none", "model"):
                bench.run(correct_at, depth, x=rehearsal.x, correction=correction)
                shares.append(share_now(bench, "wpm" if name == "skull" else "rays"))
            print(f"  {depth} µm: share {shares[0]:.3f} → {shares[1]:.3f}; cells {gain:.1f}×")
