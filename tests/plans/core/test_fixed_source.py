"""A source of frames that plans cannot steer, written with public names alone."""

import ast
from pathlib import Path

import bluesky.plans as bp
import numpy as np
import pytest
from ophyd import Component, Device, Signal
from ophyd.sim import NullStatus

from mbws_bluesky import plans
from mbws_bluesky.drivers import Scan, read_rig
from mbws_bluesky.errors import InputError
from mbws_bluesky.offline import verify
from mbws_bluesky.optics import Calibration
from mbws_bluesky.report import depth_profile, export_run, write_report
from mbws_bluesky.runs import read_volume
from mbws_bluesky.startup import Session
from mbws_bluesky.store import read_stream
from tests.bench import TWISTED

WIDTH, PIXELS = 140.0, 280
ROWS = slice(20, 260)


class Program(Device):
    """Another program's scan of the simulator: oblong frames of oblong pixels, about zero."""

    image = Component(Signal)
    saturated = Component(Signal, value=False)
    simulated = True
    frame_shape, pixel_size = (120, PIXELS), (2 * WIDTH / PIXELS, WIDTH / PIXELS)

    def __init__(self, driver, zoom, dtype, unit):
        super().__init__(name="program")
        self._driver, self._scan = driver, Scan(zoom=zoom, pixels=PIXELS)
        self._dtype, self._unit = dtype, unit
        self.full_scale, self.triggers = 30000 * unit, 0
        self.image.put(np.zeros(self.frame_shape, dtype))

    def trigger(self):
        counts = self._driver.acquire(self._scan)[ROWS].reshape(-1, 2, PIXELS).mean(axis=1)
        self.image.put(((counts / 2 - 500) * self._unit).astype(self._dtype))
        self.saturated.put(bool(self.image.get().max() >= self.full_scale))
        self.triggers += 1
        return NullStatus()


class Lab(Session):
    def __init__(self, store, dtype=np.int16, unit=1.0):
        simulated = read_rig(**TWISTED)
        drivers = {name: simulated.connect(name) for name in simulated.instruments}
        # Only the calibration and the scoring know the truth.
        truth, self.surface = simulated._simulation, simulated._world.true_surface
        calibration = Calibration(truth.M, truth.M @ truth.C.T, truth.beam_center)
        self.program = Program(drivers["scanner"], calibration.zoom_for(WIDTH), dtype, unit)
        rig = read_rig(instruments=drivers | {"scanner": self.program})
        super().__init__(store, rig, progress=False)
        self.microscope.calibration = calibration

    def run(self, plan, *args, **kwargs):
        self.RE(plan(self.microscope, *args, **kwargs))
        return self.db[-1]


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path / "store") as lab:
        yield lab


def images(run):
    return read_stream(run, "primary")["image"]


@pytest.mark.parametrize(("dtype", "unit"), [(np.int16, 1.0), (np.float32, 1 / 30000)])
def test_an_experiment_is_stored_verified_and_reported(tmp_path, dtype, unit):
    with Lab(tmp_path / "store", dtype, unit) as lab:
        lab.RE(bp.count([lab.microscope], 2))
        counted, stack = lab.db[-1], lab.run(plans.z_stack, 60, 64, 2)
        for frames in (read_stream(counted, "primary")["program_image"], images(stack)):
            assert (frames.shape, frames.dtype) == ((2, 120, PIXELS), dtype)
        assert np.array_equal(images(stack)[-1], lab.program.image.get())
        assert images(stack).min() < 0

        survey = lab.run(plans.survey, width=WIDTH, frames=30)
        assert images(survey).shape == (30, 120, PIXELS)
        found = lab.microscope.survey.interface
        x, y = np.meshgrid(*[np.linspace(-40, 40, 9)] * 2)
        assert np.std(lab.surface.z_at(x, y)) > 2
        assert np.abs(found.z_at(x, y) - lab.surface.z_at(x, y)).mean() < 0.3

        deep = lab.run(plans.model_stack, 50, x=8, y=-5, width=30, frames=3)
        assert (images(deep).shape, images(deep).dtype) == ((3, 30, 60), dtype)
        volume = read_volume(deep)
        assert (volume.x.mean(), volume.y.mean()) == pytest.approx((8, -5), abs=0.6)
        assert [check.matches for check in verify(deep)] == [True, True]
        assert not lab.microscope.laser.shutter.get()
        lab.run(plans.register)
        assert lab.microscope.survey.drift == pytest.approx((0, 0, 0), abs=0.5)
        for run in (counted, survey, deep):
            write_report(run, page := tmp_path / f"{run.start['plan_name']}.html")
            assert "<img" in page.read_text(encoding="utf-8")
        assert f">{depth_profile(deep).values.item():.3g}<" in page.read_text("utf-8") or unit == 1
        assert any(path.name.endswith(".ome.tif") for path in export_run(deep, tmp_path / "out"))


def test_a_crop_shows_the_place_that_its_run_says(lab):
    """A bright pixel is at one place of the sample, in the whole frame and in a crop of it."""
    frame = np.zeros(lab.program.frame_shape, np.int16)
    frame[70, 110] = 1000
    lab.program.image.put(frame)
    lab.program.trigger = NullStatus
    M, aside = lab.microscope.calibration.M, ((110 - 139.5) * 0.5, (70 - 59.5) * 1.0)
    x, y = np.linalg.solve(M / np.sqrt(abs(np.linalg.det(M))), aside)
    whole = lab.run(plans.z_stack, 60, 61, 2)
    crop = lab.run(
        plans.model_stack, 50, x=x + 3.3, y=y - 2.6, width=15, model=lab.surface, frames=1
    )
    for run in (whole, crop):
        plane = read_volume(run)[0].fillna(0)
        place = [float((plane * plane[axis]).sum() / plane.sum()) for axis in "xy"]
        assert place == pytest.approx((x, y), abs=0.15)


def test_what_cannot_be_done_is_refused_before_anything_moves(lab):
    model, sent = {"model": lab.surface}, []
    lab.RE.msg_hook = lambda msg: sent.append(msg.command)
    for plan, arguments, message in [
        (plans.calibrate, {}, "calibrate needs a scanner that it can steer"),
        (plans.measure_lag, {}, "measure_lag needs a scanner that it can steer"),
        (plans.hadamard_feedback, {"piezo": 100}, "can steer"),
        (plans.feedback, {"depth": 50, **model}, "can steer"),
        (plans.refine, {"depth": 50, **model}, "can steer"),
        (plans.compare, {"depths": 50, **model}, "can steer"),
        (plans.fit_model, {"depths": 50, **model}, "can steer"),
        (plans.troubleshoot, {"depth": 50, **model}, "can steer"),
        (plans.wide_field, {"depth": 50, **model}, "can steer"),
        (plans.paper_experiment, {}, "can steer"),
        (plans.survey, {}, "beyond its frames of 140 × 120 µm"),
        (plans.model_stack, {"depths": 50, "x": 80, **model}, "beyond its frames"),
        (plans.correct_at, {"depth": 50, "x": 100, **model}, "beyond its frames"),
    ]:
        with pytest.raises(InputError, match=message):
            lab.run(plan, **arguments)
    assert not {"set", "trigger", "open_run"} & {*sent}


def test_a_source_is_held_to_the_geometry_that_it_states(lab):
    lab.program.pixel_size = 0.5
    with pytest.raises(InputError, match=r"pixel_size \(height, width\) in µm"):
        lab.run(plans.z_stack, 60, 61, 2)
    lab.program.pixel_size, lab.program.frame_shape = (1.0, 0.5), (PIXELS, 120)
    with pytest.raises(RuntimeError, match=r"gave a frame of shape \(120, 280\)"):
        lab.run(plans.z_stack, 60, 61, 2)

    lab.program.frame_shape = 120, PIXELS
    lab.RE.subscribe(lambda *_: setattr(lab.program, "pixel_size", (0.5, 0.25)), "event")
    with pytest.raises(RuntimeError, match="Keep both fixed"):
        lab.run(plans.z_stack, 60, 61, 2)
    assert len(images(lab.db[-1])) == 1
    assert not lab.microscope.laser.shutter.get()


def test_a_source_that_does_not_state_its_geometry_is_refused(tmp_path):
    parts = {"image": Signal(name="image"), "saturated": Signal(name="full"), "trigger": NullStatus}
    with pytest.raises(InputError, match=r"has no 'zoom'.*A fixed source has: frame_shape"):
        Session(tmp_path, read_rig(instruments={"scanner": parts}))


def looks_inside_the_scanner(source):
    """The lines that take a part of ``microscope.scanner``, ask its kind, or give it a name."""

    def is_scanner(node):
        return ast.unparse(node).endswith("microscope.scanner")

    def inspected(node):
        match node:
            case ast.Attribute(value=value, attr=part) if part != "name":
                return [value]
            case ast.Call(func=ast.Name("getattr" | "hasattr" | "isinstance" | "is_steerable")):
                return node.args[:1]
            case ast.Assign(value=ast.Tuple(elts=values)):
                return values
            case ast.Assign(value=value) | ast.NamedExpr(value=value):
                return [value]
        return []

    nodes = ast.walk(ast.parse(source))
    return [node.lineno for node in nodes if any(map(is_scanner, inspected(node)))]


def test_one_module_of_the_plans_touches_the_scanners_settings():
    for line in (
        "move(run.microscope.scanner.zoom, 2)",
        "getattr(microscope.scanner, name)",
        "scanner, stage = microscope.scanner, microscope.xy_stage",
        "is_steerable(run.microscope.scanner)",
    ):
        assert looks_inside_the_scanner(line) == [1]
    folder = Path(plans.__file__).parent
    touching = [
        path.relative_to(folder).as_posix()
        for path in folder.rglob("*.py")
        if looks_inside_the_scanner(path.read_text(encoding="utf-8"))
    ]
    assert touching == ["_core/scanner.py"]
