"""For every kind of stain on every kind of microscope: the share marked valid, and its rms error.

python benchmarks/stains.py [MICROSCOPE ...]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.analysis.stacks import SAMPLES, SCOPES, Scope, error_of

names = sys.argv[1:] or list(SCOPES)
print(" " * 26 + "".join(f"{name:>12}" for name in names))
for seed, sample in enumerate(SAMPLES, start=100):
    results = [error_of(sample, Scope(seed=seed, **SCOPES[name])) for name in names]
    cells = [f"{share:.0%} {error:.2f}" if share else "refused" for share, error in results]
    print(f"{sample:26}" + "".join(f"{cell:>12}" for cell in cells), flush=True)
