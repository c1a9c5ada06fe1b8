"""``mbws demo``."""

import enum
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from ..errors import InputError
from ._options import Seed, flag, option, say

if TYPE_CHECKING:
    from ..store import StoredRun

# At 42 µm the best bead is nearly sharp without help, so the short run starts deeper.
_FEWER_DEPTHS = 89.0, 168.0, 246.0, 325.0
Sample = enum.StrEnum("Sample", "paper window skull tube spheroid")
_NAMES = {
    Sample.paper: "beads under rough PDMS",
    Sample.window: "brain under a glass window",
    Sample.skull: "brain under a thinned skull",
    Sample.tube: "cells in a glass tube",
    Sample.spheroid: "a spheroid",
}


def demo(
    out: Annotated[Path, option("Folder for the results.", "DIR")] = Path("mbws-demo"),
    seed: Seed = None,
    paper: Annotated[
        bool, flag("--paper", "The full 13 × 41 × 256² experiment, with BPM.")
    ] = False,
    rig: Annotated[Path | None, option("Default: the simulated microscope.", "FILE")] = None,
    sample: Annotated[
        Sample, option("Rehearse on cells in another simulated sample.")
    ] = Sample.paper,
    imperfect: Annotated[
        bool, flag("--imperfect", "Draw the simulator's faults from the seed; no camera.")
    ] = False,
) -> None:
    """Run the paper's experiment: calibrate, survey, compare."""
    if sample != Sample.paper and (paper or rig):
        raise InputError(
            f"--sample {sample} is a rehearsal on the built-in simulated microscope, and takes no "
            f"--paper or --rig. For your own rig, start from the script plans/{sample}.py."
        )
    if imperfect and rig:
        raise InputError(
            "--imperfect is for the built-in simulated microscope. A simulated rig of your own "
            "takes `imperfect = true` in its [simulation] table."
        )
    say("Starting the microscope...")
    from ..drivers import read_rig, without_camera
    from ..plans import paper_experiment
    from ..startup import Session
    from ..store import open_runs
    from ._samples import REHEARSALS

    simulation: dict[str, object] = {} if seed is None else {"seed": seed}
    if rehearsal := REHEARSALS.get(sample):
        simulation |= {"sample": sample.value, "specimen": "cells"}
    if imperfect:
        simulation["imperfect"] = True
    described = read_rig(rig, instruments=None, **simulation)
    with Session(out / "store", without_camera(described) if imperfect else described) as session:
        if seed is not None and session.microscope.provenance()["seed"] != seed:
            raise InputError(
                "--seed applies to a microscope that is simulated in this process. For a simulated "
                "IOC, start it with `mbws ioc --seed`."
            )
        microscope, md = session.microscope, {"sample": _NAMES[sample]} if rig is None else {}
        if rehearsal:
            plan = rehearsal.plan(microscope)
        elif paper:
            plan = paper_experiment(microscope, fit_index=imperfect)
        else:
            plan = paper_experiment(
                microscope, _FEWER_DEPTHS, frames=21, method="surface", fit_index=imperfect
            )
        uids = session.RE(plan, **md)
        assert isinstance(uids, tuple)
        say("Writing the report...")
        _write_results(open_runs(out / "store")[uids[-1]], out)


def _write_results(run: "StoredRun", out: Path) -> None:
    from ..report import depth_profile, write_report
    from ..runs import describe

    about, profile = describe(run), depth_profile(run)
    gains = depth_profile(run, gains=True)
    # From the gains, and not from the signals, whose ratio a negative pedestal would swell.
    over_none = gains["model_over_system"] * gains.get("system_over_none", 1.0)
    advantage = gains.filter(regex="^model_over_").assign(over_none=over_none).min(axis=1)
    summary = {
        "format": 1,
        "depths_um": profile.index.tolist(),
        "signal": {name: column.tolist() for name, column in profile.items()},
        "model_over_best_other": advantage.tolist(),
        **gains.to_dict("list"),
        "simulated": about.simulated,
        "seed": about.seed,
        "method": about.method,
        "mbws_version": about.version,
        "uid": run.start["uid"],
        "calibration_uid": about.calibration_uid,
        "survey_uid": about.survey_uid,
    }
    (out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    write_report(run, out / "report.html")

    origin = f"simulated, seed {about.seed}" if about.simulated else f"rig {about.rig}"
    print(f"\nSignal of each sub-stack's brightest frame, counts at the starting gain ({origin})\n")
    names = "".join(f"{name:>10}" for name in profile)
    ratios = {"model / best other": advantage}
    if "system" in profile:
        ratios = {"system / none": gains["system_over_none"], **ratios}
    print(f"{'depth µm':>9}{names}" + "".join(f"{name:>21}" for name in ratios))
    for depth, row in profile.iterrows():
        signals = "".join(f"{signal:10.0f}" for signal in row)
        print(f"{depth:9.0f}{signals}" + "".join(f"{r[depth]:20.1f}×" for r in ratios.values()))
    if "system" in profile:
        print("\n'system' mends the microscope's own faults, and is part of the columns after it.")
    else:
        print("\nThe calibration has no system correction, so none of the gain is due to one.")
    print(f"\nReport:  {out / 'report.html'}\nSummary: {out / 'summary.json'}")
    print(f"Runs:    mbws runs --store {out / 'store'}")
