"""A small experiment and what is done with it afterwards, with nothing but the plain install."""

import subprocess
import sys
from pathlib import Path

import xarray
from databroker import Broker

from mbws_bluesky import plans
from mbws_bluesky.startup import Session
from mbws_bluesky.store import open_store, read_stream, run_status


def mbws(*arguments: str) -> subprocess.CompletedProcess[str]:
    command = [str(Path(sys.executable).with_name("mbws")), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


def output(*arguments: str) -> str:
    result = mbws(*arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


with Session("mbws-store", progress=False) as session:
    session.RE(plans.calibrate(session.microscope))
    session.RE(plans.survey(session.microscope, pixels=128))
    session.RE(plans.model_stack(session.microscope, [60], frames=3, pixels=64))

db = open_store("mbws-store")
[run] = db(scan_id={"$gt": 2})
frames = read_stream(run, "primary")["image"]
assert isinstance(db, Broker)
assert run_status(run) == "success"
assert frames.shape == (len(run.table()), 64, 64) == (3, 64, 64)
for version in (db.v2, db.v3):
    assert (version[run.uid]["primary"].read()["image"] == frames).all()
assert (run.xarray_dask()["image"] == frames).all()

assert "--status" in output("runs", "--help")
assert output("runs").count("success") == 3
assert "reproduced" in output("verify")
assert run.uid in Path(output("report").strip()).read_text(encoding="utf-8")
with xarray.open_dataset(
    output("export", run.uid, "--out", "run.h5").strip(), group="primary"
) as h5:
    assert (h5["image"].values == frames).all()
assert '".[server]"' in mbws("serve", "--port", "0").stderr
print(f"The plain install works on Python {sys.version.split()[0]}.")
