"""Our plans and sessions among Bluesky's own tools."""

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import pytest
from bluesky import RunEngine
from bluesky.callbacks import LiveTable
from bluesky.simulators import check_limits, summarize_plan
from ophyd.sim import det, motor

from mbws_bluesky import plans
from mbws_bluesky.offline import verify
from mbws_bluesky.report import export_run
from mbws_bluesky.runs import read_volume
from mbws_bluesky.startup import Session
from tests.bench import SMALL
from tests.devices.rigs import rig_file
from tests.plans.helpers import SURFACE, both_ways, page
from tests.report.made import frame, record

LISTED = {
    "z_stack": lambda m: plans.z_stack(m, 10, 12, 3),
    "survey": lambda m: plans.survey(m, frames=6),
    "model_stack": lambda m: plans.model_stack(m, [50], model=SURFACE, **SMALL),
    "wide_field": lambda m: plans.wide_field(m, 50, width=5, thickness=1, model=SURFACE),
    "time_lapse": lambda m: plans.time_lapse(m, [(0, 0, 50)], 2, 3600, model=SURFACE),
    "steps": lambda m: both_ways(m, 50, SURFACE),
    "own": lambda m: plans.imaging_plan(both_ways)(m, 50, SURFACE),
}


@pytest.mark.filterwarnings("ignore:.*has no check_value")
@pytest.mark.parametrize("name", LISTED)
def test_a_plan_can_be_previewed_and_nothing_happens(bench, capsys, name):
    before = bench.state()
    summarize_plan(LISTED[name](bench.microscope))
    assert capsys.readouterr().out.count("piezo ->") >= 3
    check_limits(LISTED[name](bench.microscope))
    assert bench.state() == before
    assert bench.microscope.survey is None
    assert not list(bench.db())


def test_a_preview_says_at_once_why_it_cannot_be_made(bench):
    m = bench.microscope
    for plan in (plans.calibrate(m), plans.compare(m, [50], model=SURFACE), plans.measure_lag(m)):
        with pytest.raises(ValueError, match="cannot be listed"):
            check_limits(plan)
    with pytest.raises(ValueError, match="outside its limits"):
        check_limits(plans.z_stack(m, 300, 500, 3))


def test_frames_look_like_a_stock_plans(bench, capsys):
    m = bench.microscope
    bench.RE(bps.mv(m.scanner.pixels, 16))
    bench.RE(plans.z_stack(m, 10, 12, 3), LiveTable([m.scanner, m.piezo, m.laser.power]))
    heading = next(line for line in capsys.readouterr().out.splitlines() if "seq_num" in line)
    assert all(name in heading for name in ("scanner_mean", "piezo", "laser_power"))
    run = bench.db[-1]
    assert run.config_data("scanner")["primary"][0]["scanner_pixels"] == 16
    assert run.devices() == {"scanner", "piezo", "laser", "pmt", "microscope"}
    table = run.table()
    assert table["scanner_mean"].tolist() == table["mean"].tolist()
    assert {"image", "saturated", "piezo", "power", "gain"} <= set(table)


def test_only_runs_with_the_microscope_are_labelled(tmp_path):
    RE, starts = RunEngine(), []
    RE.subscribe(lambda name, doc: starts.append(doc), "start")
    with Session(tmp_path, RE=RE, progress=False) as session:
        m = session.microscope
        RE(bp.count([det]))
        RE(bpp.run_wrapper(bps.trigger_and_read([det])))
        RE(bpp.pchain(bp.count([m]), bp.scan([det], motor, 0, 1, 2)))
        RE(bp.scan([det], m.xy_stage.x, 0, 1, 2))
    RE(bp.count([det]))
    assert [start.get("rig") for start in starts] == [None, None, "sim", None, "sim", None]
    assert [("simulated" in start) for start in starts] == [False, False, True, False, True, False]
    assert not RE.preprocessors


@pytest.mark.parametrize("key", ["simulated", "rig", "mbws", "mbws_format"])
def test_provenance_cannot_be_overwritten(bench, key):
    m = bench.microscope
    with pytest.raises(ValueError, match=f"may not set '{key}'"):
        bench.RE(plans.z_stack(m, 10, 12, 3), **{key: False})
    if key != "mbws_format":
        with pytest.raises(ValueError, match=f"may not set '{key}'"):
            bench.RE(bp.count([m]), **{key: False})
        with pytest.raises(ValueError, match=f"may not set '{key}'"):
            bench.RE(bp.count([m], md={key: "other"}))
    assert not bench.documents
    with pytest.raises(ValueError, match="may not set"):  # also without a session
        RunEngine()(plans.z_stack(m, 10, 12, 3), **{key: False})
    assert m.piezo.position == 35


FOREIGN = {"z_step": 2.0, "tiles": 4, "model": "mouse", "targets": "GFP", "dye": 3, "volume": 2}
FOREIGN |= {"provides": "calibration", "plan_name": "refine", "num_feedback": "many", "kind": 1}


@pytest.mark.parametrize("through", ["md", "RE", "format 1"])
def test_a_labs_metadata_is_never_read_as_ours(bench, tmp_path, through):
    m = bench.microscope
    m.scanner.pixels.put(16)
    if through == "format 1":
        start = {"mbws_format": 1, "plan_args": {"start": 0, "stop": 4, "num": 5}, **FOREIGN}
        start |= {"calibration": m.calibration.to_dict(), "frame_matrix": [[1, 0], [0, 1]]}
        frames = [frame(m.scanner.image.get(), float(z)) for z in range(5)]
        record(bench._writer, start, {"primary": frames})
    elif through == "md":
        bench.RE(plans.z_stack(m, 0, 4, 5, md=FOREIGN))
    else:
        bench.RE(plans.z_stack(m, 0, 4, 5), **FOREIGN)
    (run,) = bench.db(tiles=4)
    assert read_volume(run).z.values.tolist() == [0, 1, 2, 3, 4]
    assert "mouse" in page(run, tmp_path)
    assert export_run(run, tmp_path / "out")
    m.calibration = None
    assert m.calibration is None


REAL_SCANNER = """
import numpy as np
from mbws_bluesky.drivers import ScannerDriver

class Scanner(ScannerDriver):
    def identify(self): return "real"
    def _acquire(self, scan): return np.ones((scan.pixels, scan.pixels), "uint16")
    def park(self): pass
    def parked(self): return True
"""


def test_a_mixture_of_real_and_simulated_instruments_is_flagged(make_bench, tmp_path):
    (tmp_path / "lab.py").write_text(REAL_SCANNER)
    bench = make_bench(rig_file(tmp_path, scanner={"driver": "lab.py:Scanner"}))
    bench.run(plans.model_stack, [50], model=SURFACE, **SMALL)
    run = bench.db[-1]
    assert run.start["simulated"]
    assert run.start["mbws"]["mixed"]
    assert run.start["mbws"]["drivers"]["slm"] == {"driver": "simulated", "simulated": True}
    assert all(text in page(run, tmp_path) for text in ("Partly simulated", "lab.py:Scanner"))
    assert [check.matches for check in verify(run)] == [True, False]
