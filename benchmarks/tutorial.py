"""Run the tutorial, to print its output and to draw its pictures: python benchmarks/tutorial.py"""

import contextlib
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from _pictures import ROOT, save

sys.path.insert(0, str(Path(__file__).parents[1]))

from mbws_bluesky.startup import start
from tests.examples.manual import examples

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    names = start()
    for example in examples(ROOT / "docs/tutorial.md"):
        exec(example, names)
    for number in plt.get_fignums():
        save(plt.figure(number), f"tutorial-{number}", colours=256)
