"""A corrector that is no SLM is one class, and one module of the plans sets the instrument."""

import ast
import inspect
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from bluesky.utils import Msg
from numpy.polynomial.polynomial import polyval2d, polyvander, polyvander2d

from mbws_bluesky import plans
from mbws_bluesky.callbacks import WavefrontComputer
from mbws_bluesky.errors import InputError
from mbws_bluesky.feedback import ZernikeClimb
from mbws_bluesky.offline import verify
from mbws_bluesky.optics import Calibration, Corrector, Interface, Optics
from mbws_bluesky.report import export_run, write_report
from mbws_bluesky.store import read_stream
from tests.bench import SMALL, Bench
from tests.devices.own import PlainSignal

DEGREE = 6
ABERRATION = (0, 0, 0, 0, 0.6, -0.5)
#: The simulator's flat sample.
FLAT = Interface(np.full((128, 128), 35.0), 4.0)
FRAMES = {"frames": 5, "z_step": 1.0, "pixels": 64, "width": 16.0}


class Mirror(Corrector):
    """Its surface is a polynomial over the pupil, and its command the coefficients, µm."""

    def command(self, phase):
        x, y = np.meshgrid(*[np.linspace(-1, 1, 48)] * 2)
        inside, k_max = np.hypot(x, y) < 0.99, self.optics.k_max
        shapes, wanted = polyvander2d(x, y, [DEGREE] * 2), phase(x * k_max, y * k_max)
        # Fitting the steps between neighbours unwraps the phase.
        pairs = [(np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])]
        made = [(shapes[a] - shapes[b])[inside[a] & inside[b]] for a, b in pairs]
        steps = [(wanted[a] - wanted[b])[inside[a] & inside[b]] for a, b in pairs]
        unwrapped = np.angle(np.exp(1j * np.concatenate(steps)))
        return np.linalg.lstsq(np.concatenate(made), unwrapped)[0] / (2 * self.optics.k0)

    def phase_of(self, command):
        radians, k_max = 2 * self.optics.k0 * command.reshape(DEGREE + 1, -1), self.optics.k_max
        return lambda kx, ky: polyval2d(kx / k_max, ky / k_max, radians)


class MirrorSignal(PlainSignal):
    """The instrument. It stands where the simulator has its panel, and knows the true optics."""

    simulated = True

    def __init__(self):
        super().__init__("mirror_shape", lambda: self.held, self._bend)
        self.held, self.world = np.zeros((DEGREE + 1) ** 2), None

    def _bend(self, command):
        self.held, world, truth = np.array(command), self.world, self.world.settings
        radii = np.diag(truth.C) * world.optics.k_max
        columns, rows = (round(center) + np.arange(-200, 200) for center in truth.pupil_center)
        x, y = (
            polyvander(np.clip((pixels - center) / radius, -1, 1), DEGREE)
            for pixels, center, radius in zip(
                (columns, rows), truth.pupil_center, radii, strict=True
            )
        )
        turns = 2 / world.optics.wavelength * y @ self.held.reshape(DEGREE + 1, -1).T @ x.T
        levels = np.zeros_like(world.panel.levels)
        levels[np.ix_(rows, columns)] = np.rint(256 * turns).astype(int) % 256
        world.panel.show(levels, world.clock)


def mirror_bench(store, **simulation):
    signal = MirrorSignal()
    bench = Bench(
        store,
        instruments={"slm": {"pattern": signal}},
        calibrated=False,
        sample="flat",
        slm_gamma=1.0,
        slm_scale=(190.0, -190.0),  # a small pupil is quick to draw
        seed=11,
        **simulation,
    )
    signal.world, bench.signal = bench.world, signal
    bench.microscope.corrector = Mirror
    # G and the centre are an SLM's, so any serve.
    bench.microscope.calibration = Calibration(bench.truth.M, np.eye(2), (0, 0))
    return bench


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    with mirror_bench(tmp_path_factory.mktemp("store")) as bench:
        yield bench


@pytest.fixture(scope="module")
def deep(mirror):
    mirror.run(plans.before_and_after, [300], model=FLAT, power=30, **FRAMES)
    return mirror.db[-1], mirror.signals()


def test_the_model_sharpens_the_image_through_a_mirror(mirror, deep):
    run, (without, corrected) = deep
    assert corrected > 1.5 * without
    flat, bent = read_stream(run, "wavefront")["command"]
    assert flat.tolist() == [0] * 49
    assert bent.any()
    assert not mirror.signal.held.any()  # as it was found


def test_the_run_names_its_corrector_and_is_reported(deep, tmp_path):
    run, _ = deep
    assert run.start["mbws"]["corrector"] == "Mirror"
    write_report(run, tmp_path / "page.html")
    assert "Model-based ÷ no correction" in (tmp_path / "page.html").read_text(encoding="utf-8")
    (table,) = (path for path in export_run(run, tmp_path) if path.name.endswith("wavefront.csv"))
    assert "command_48" in table.read_text(encoding="utf-8")


def test_verify_needs_the_class_and_notices_another(deep):
    run, _ = deep
    checks = verify(run, corrector=Mirror)
    assert [(check.what.split()[0], check.matches) for check in checks] == [("command", True)]
    with pytest.raises(InputError, match=r"made by Mirror.*corrector="):
        verify(run)
    computer = WavefrontComputer(FLAT)
    computer("start", run.start)
    with pytest.raises(InputError, match="made by Mirror"):
        computer.future(0).result()
    weaker = type("Mirror", (Mirror,), {"command": lambda *given: 0.9 * Mirror.command(*given)})
    assert not verify(run, corrector=weaker)[-1].matches


def test_a_corrector_is_given_the_model_at_each_target(mirror, monkeypatch):
    asked = []

    class Conjugate(Mirror):
        def command_at(self, wavefront, model):
            asked.append(wavefront.target[2] - model.surface_z)
            return np.full(49, asked[-1] / 1e4)

    monkeypatch.setattr(mirror.microscope, "corrector", Conjugate)
    mirror.run(plans.model_stack, [40, 60], model=FLAT, **SMALL)
    assert asked == pytest.approx([40, 60])
    assert mirror.column("command", "wavefront")[:, 0] == pytest.approx([0.004, 0.006])


def test_feedback_finds_an_aberration_through_a_mirror_and_later_commands_hold_it(tmp_path):
    with mirror_bench(tmp_path, aberration=ABERRATION) as bench:
        climb = ZernikeClimb([5, 6], passes=2)
        command = bench.run(plans.feedback, 20, model=FLAT, algorithm=climb, power=10, **FRAMES)
        before, after = bench.signals()
        assert after > 1.4 * before
        np.testing.assert_array_equal(bench.column("command", "wavefront")[-1], command)

        microscope = bench.microscope
        calibration = replace(microscope.calibration, system_correction=np.negative(ABERRATION))
        bench.run(
            plans.before_and_after, [20], model=FLAT, calibration=calibration, power=10, **FRAMES
        )
        none, system, model = bench.signals()
        assert min(system, model) > 1.4 * none
        assert [check.matches for check in verify(bench.db[-1], corrector=Mirror)] == [True] * 2


def test_what_needs_an_slm_is_refused_or_left_untested(mirror):
    with pytest.raises(InputError, match="calibrate needs an SLM"):
        mirror.run(plans.calibrate)
    assert not mirror.documents
    diagnosis = mirror.run(plans.troubleshoot, 40, model=FLAT, width=10, power=15)
    findings = {finding.check: finding for finding in diagnosis.findings}
    for name in ("SLM settling", "unmodulated light", "calibration"):
        assert findings[name].verdict == "unknown"
        assert "needs an SLM" in findings[name].measured


@pytest.mark.parametrize(
    ("corrector", "message"),
    [
        (Mirror, r"have shape \(49,\), but microscope.slm holds \(1152, 1920\)"),
        (Mirror(None, Optics()), "must be a subclass of Corrector"),
    ],
)
def test_a_corrector_that_does_not_fit_is_refused(bench, corrector, message):
    bench.microscope.corrector = corrector
    with pytest.raises(InputError, match=message):
        bench.run(plans.feedback, piezo=60, **SMALL)
    assert not bench.documents


@pytest.mark.parametrize(
    ("plan", "message"),
    [(plans.calibrate, "needs an SLM"), (plans.survey, "set microscope.corrector")],
)
def test_a_mirror_without_its_corrector_is_refused(mirror, monkeypatch, plan, message):
    monkeypatch.delattr(mirror.microscope, "corrector")
    with pytest.raises(InputError, match=message):
        mirror.run(plan)


def test_no_other_plan_module_names_or_moves_the_instrument():
    def names_it(node):
        if isinstance(node, ast.Call) and re.search(
            r"(move\w*|mv|set|Msg)$", ast.unparse(node.func)
        ):
            return "command_signal" in ast.unparse(node)
        owner = ast.unparse(node.value) if isinstance(node, ast.Attribute) else ""
        return owner.endswith("microscope") and node.attr in ("slm", "probe")

    root = Path(plans.__file__).parent
    naming = [
        path.relative_to(root).as_posix()
        for path in root.rglob("*.py")
        if any(map(names_it, ast.walk(ast.parse(path.read_text(encoding="utf-8")))))
    ]
    assert naming == ["_core/corrector.py"]


def test_showing_probing_and_restoring_go_through_that_module(bench, monkeypatch):
    microscope, callers = bench.microscope, []

    def message(command, device=None, *args, **kwargs):
        if command == "set" and device in (microscope.slm.pattern, microscope.probe):
            callers.append({Path(f.filename).name for f in inspect.stack(0)})
        return Msg(command, device, *args, **kwargs)

    monkeypatch.setattr("mbws_bluesky.plans._core.messages.Msg", message)
    sets = []
    bench.RE.msg_hook = lambda msg: msg.command == "set" and sets.append(msg.obj)
    bench.run(plans.hadamard_feedback, 50, modes=4, steps=3, **SMALL)
    assert len(callers) == sets.count(microscope.slm.pattern) + sets.count(microscope.probe)
    assert all("corrector.py" in files for files in callers)
    assert {"targets.py", "search.py", "restore.py"} <= set.union(*callers)
    assert "corrector" not in bench.db[-1].start["mbws"]  # an SLM's runs are as they always were
