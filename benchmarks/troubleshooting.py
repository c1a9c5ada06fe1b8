"""What `troubleshoot` names for each fault planted alone, and on a sound rig. Simulated.

python -m benchmarks.troubleshooting [ROUNDS [FIRST_SEED]]

A round has each fault once and five sound rigs, and every trial has a seed of its own. Seeds under
2000 were watched while the checks were written, so they do not count as a measurement.
"""

import contextlib
import io
import sys
import tempfile
from collections import Counter

from mbws_bluesky.runs import Diagnosis
from tests.faults import PLANTED, diagnose


def outcome(diagnosis: Diagnosis, expected: str | None) -> str:
    named = [cause.check for cause in diagnosis.causes]
    unknown = diagnosis.not_ruled_out
    if expected is None:
        return "sound: " + ("a false alarm" if named else "a check unknown" if unknown else "clear")
    if expected in named:
        return "fault: named " + ("alone" if len(named) == 1 else "with another")
    return "fault: " + ("not ruled out" if expected in unknown else "wrongly cleared")


rounds = int(sys.argv[1]) if sys.argv[1:] else 2
first = int(sys.argv[2]) if sys.argv[2:] else 2000
outcomes: Counter[str] = Counter()
for seed, fault in enumerate([*PLANTED, *["healthy"] * 4] * rounds, first):
    with tempfile.TemporaryDirectory() as store, contextlib.redirect_stdout(io.StringIO()):
        diagnosis, _ = diagnose(store, fault, seed)
    outcomes[result := outcome(diagnosis, PLANTED[fault][0])] += 1
    print(f"seed {seed}, {fault:18} {result}", flush=True)
    if result not in ("sound: clear", "fault: named alone"):
        print(diagnosis, flush=True)
for result, count in sorted(outcomes.items()):
    print(f"{count:4} {result}")
