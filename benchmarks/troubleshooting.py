"""What `troubleshoot` names for each fault planted alone. Simulated.

python -m benchmarks.troubleshooting [SEED ...]
"""

import contextlib
import io
import sys
import tempfile

from tests.faults import PLANTED, diagnose

seeds, right = [int(seed) for seed in sys.argv[1:]] or [0, 1, 2], 0
for seed in seeds:
    for fault, (expected, *_) in PLANTED.items():
        with tempfile.TemporaryDirectory() as store, contextlib.redirect_stdout(io.StringIO()):
            diagnosis, _ = diagnose(store, fault, seed)
        named = [cause.check for cause in diagnosis.causes]
        right += (exact := named == [expected] * bool(expected))
        print(f"seed {seed}, {fault:18} names {', '.join(named) or 'nothing'}", flush=True)
        if not exact or expected is None:
            print(diagnosis, flush=True)
print(f"{right} of {len(seeds) * len(PLANTED)} diagnoses name the planted fault and no other.")
