import bluesky.plans as bp
import pytest

from mbws_bluesky import plans
from mbws_bluesky.drivers import read_rig
from mbws_bluesky.startup import Session
from mbws_bluesky.store import StoreWriter


@pytest.fixture
def writer(tmp_path):
    with StoreWriter(tmp_path / "store") as writer:
        yield writer


@pytest.fixture(scope="package")
def runs(tmp_path_factory):
    """One small run of each plan, on a simulated microscope whose scanner is rotated."""
    rig = read_rig(scanner_rotation=30.0, aberration=[0, 0, 0, 0, 0.5])
    with Session(tmp_path_factory.mktemp("store"), rig, progress=False) as session:
        microscope, small = session.microscope, {"frames": 5, "pixels": 48, "z_step": 1.0}
        wanted = {
            "uncalibrated": plans.z_stack(microscope, 70, 72, 3),
            "scan": bp.scan([microscope], microscope.piezo, 70, 75, 3),
            "calibrate": plans.calibrate(microscope, focus=35, pixels=256),
            "survey": plans.survey(microscope, center=35, thickness=40, frames=30, pixels=128),
            "compare": plans.compare(microscope, [90, 60], modes=4, gain=[2, 1], **small),
            "hadamard_feedback": plans.hadamard_feedback(microscope, 90, modes=4, **small),
            "refine": plans.refine(microscope, 80, zernikes=[5], passes=1, **small),
            "wide_field": plans.wide_field(microscope, 100, width=30, thickness=2, pitch=0.5),
            "z_stack": plans.z_stack(microscope, 76, 70, 4),
            "one_frame": plans.z_stack(microscope, 70, 70, 1),
            "time_series": plans.z_stack(microscope, 70, 70, 3),
        }
        uids = {name: session.RE(plan)[0] for name, plan in wanted.items()}
        yield {name: session.db[uid] for name, uid in uids.items()}
