import threading
import time

import pytest

from mbws_bluesky import plans
from mbws_bluesky.drivers import InstrumentError
from mbws_bluesky.store import read_stream, run_status
from tests.bench import ROOT
from tests.ioc.running import running_ioc


@pytest.fixture(scope="module")
def ioc(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ioc")
    text = (ROOT / "devices/sim.toml").read_text(encoding="utf-8")
    text = text.replace("noise = true", "realtime = true").replace(
        "\nlimits =", "\nspeed = 50\nlimits ="
    )
    (folder / "slow.toml").write_text(text, encoding="utf-8")
    with running_ioc(folder, folder / "slow.toml") as running:
        yield running


@pytest.mark.parametrize(("instrument", "stop", "dwell"), [("piezo", 335, 1), ("scanner", 35, 700)])
def test_a_killed_ioc_is_named_and_the_next_plan_works(make_bench, ioc, instrument, stop, dwell):
    bench, killed = make_bench(ioc.rig_file), []
    bench.microscope.scanner.pixels.put(64)
    bench.microscope.scanner.dwell.put(dwell)
    killer = threading.Timer(1.0, lambda: (killed.append(time.monotonic()), ioc.kill()))
    token = bench.RE.subscribe(lambda name, doc: killer.start(), "event")

    with pytest.raises(InstrumentError, match=f"^{instrument}: "):
        bench.run(plans.z_stack, 35, stop, 2)
    assert time.monotonic() - killed[0] < 5
    assert run_status(bench.db[-1]) == "fail"
    assert read_stream(bench.db[-1], "primary")["image"].shape == (1, 64, 64)

    bench.RE.unsubscribe(token)
    ioc.restart()
    bench.microscope.scanner.dwell.put(1)
    bench.run(plans.z_stack, 20, 21, 2)
    assert bench.column("mean").min() > 500
    assert bench.is_safe()
    assert bench.microscope.piezo.describe()["piezo"]["source"].startswith("PV:MBWS:Piezo:")
