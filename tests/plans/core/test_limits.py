"""No plan sends any kind of device beyond its limits.

Each plan first runs freely, which shows where it wants to go. Limits are then drawn that stand in
its way. It may refuse, or make do with less; but every `set` that it asks for must be inside them.
"""

import inspect
import zlib
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import numpy as np
import pytest
from bluesky.plan_stubs import mv, mvr

from mbws_bluesky import plans
from mbws_bluesky.errors import InputError
from mbws_bluesky.feedback import Batch
from mbws_bluesky.store import read_stream
from tests.devices.limited import KINDS
from tests.plans.limited_lab import START, Lab, beyond


class Impatient:
    """A search that asks for a long exposure at once."""

    def search(self, grid):
        yield Batch(np.zeros((2, *grid.shape)), exposure=4)
        return np.zeros(grid.shape)


#: Values by the argument's name, whichever plan has it. They keep the plans short.
ARGUMENTS = {
    "depth": 60.0,
    "depths": [60.0],
    "targets": [(4.0, -3.0, 60.0)],
    "x": 4.0,
    "y": -3.0,
    "stop": 60.0,
    "num": 2,
    "frames": 3,
    "width": 10.0,
    "pixels": 32,
    "power": 24.0,
    "gain": 1.5,
    "modes": 4,
    "steps": 3,
    "passes": 1,
    "register_every": 2,
}
ARGUMENTS_OF = {
    "calibrate": {"pixels": 96, "skip": "beam"},
    "feedback": {"ceiling": 100, "algorithm": Impatient()},
    "fit_model": {"depths": [140.0], "fit": ["index", "surface"], "field": 0, "readings": 128},
    "hadamard_feedback": {"piezo": 90.0},
    "measure_lag": {"pixels": 256},
    "refine": {"zernikes": [5]},
    "survey": {"frames": 16, "thickness": 32.0, "width": 260.0, "pixels": 130},
    "take_frame": {"piezo": 50.0},
    "wide_field": {"thickness": 2.0, "pitch": 0.5},
    "z_stack": {"start": 20.0},
}
#: The longest plans are cut short. Their later moves have tests of their own, below.
MOST_MOVES = {"calibrate": 30, "paper_experiment": 4, "troubleshoot": 60}
#: A plan that has met a limit is stopped so many moves later, and then puts everything back.
MOVES_PAST_THE_LIMIT = 8


@plans.imaging_plan
def own_plan(microscope):
    yield from mv(microscope.piezo, 50.0, microscope.laser.power, 25.0)
    yield from mvr(microscope.xy_stage.x, -10.0)
    yield from plans.take_frame(microscope)


def call(name, microscope, **changes):
    plan = own_plan if name == "imaging_plan" else getattr(plans, name)
    taken = inspect.signature(plan).parameters
    arguments = {key: value for key, value in ARGUMENTS.items() if key in taken}
    return plan(microscope, **arguments | ARGUMENTS_OF.get(name, {}) | changes)


@dataclass
class FreeRuns:
    store: object
    survey: object
    moves: dict


@pytest.fixture(scope="module")
def free(tmp_path_factory):
    """Each plan's moves with wide limits; or the error, for that plan's tests to fail with."""
    store, moves = tmp_path_factory.mktemp("limits") / "store", {}
    with Lab(store, "limits") as lab:
        lab.reset()
        # Other light than the plans start with, so that registering has to change it.
        lab.RE(mv(lab.microscope.laser.power, 22.0, lab.microscope.pmt.gain, 0.8))
        lab.run(call("survey", lab.microscope))
        survey = lab.microscope.survey
        for name in plans.__all__:
            lab.reset(survey)
            try:
                lab.run(call(name, lab.microscope), MOST_MOVES.get(name))
                moves[name] = lab.moves
            except Exception as error:
                # A plan may give up on these few, noisy frames, and has then shown where it goes.
                moves[name] = lab.moves if lab.moves and isinstance(error, InputError) else error
    return FreeRuns(store, survey, moves)


@pytest.fixture(scope="module", params=KINDS)
def lab(request, free):
    with Lab(free.store, request.param) as opened:
        opened.turn = list(KINDS).index(request.param)
        yield opened


def obstacles(moves):
    """Each setting and side (0 low, 1 high) on which a plan went beyond its start, and how far."""
    found = []
    for name, start in START.items():
        values = [start, *(value for moved, value in moves if moved == name)]
        ends = enumerate((min(values), max(values)))
        found += [(name, side, end) for side, end in ends if not np.isclose(end, start)]
    return found


@pytest.mark.parametrize("name", plans.__all__)
def test_no_plan_moves_any_kind_of_device_beyond_its_limits(name, lab, free):
    if isinstance(moves := free.moves[name], Exception):
        raise AssertionError(f"Add to ARGUMENTS or ARGUMENTS_OF what {name} needs.") from moves
    possible = obstacles(moves)
    assert possible, "The plan went nowhere, so nothing would be tested."
    # The kinds share out the obstacles, so that each is met, and each kind meets one.
    for setting, side, end in possible[lab.turn % len(possible) :: len(KINDS)]:
        rng = np.random.default_rng([lab.turn, side, zlib.crc32(f"{name} {setting}".encode())])
        limit = START[setting] + rng.uniform(0.3, 0.95) * (end - START[setting])
        limits = [None, None] if rng.random() < 0.5 else list(lab.widest[setting])
        limits[side] = int(limit) if setting == "scanner_pixels" else limit
        lab.reset(free.survey)
        lab.settings[setting].state(*limits)
        met = [moved == setting and beyond(value, *limits) for moved, value in moves].index(True)
        with suppress(InputError):
            lab.run(call(name, lab.microscope), met + MOVES_PAST_THE_LIMIT)
        assert not lab.trespasses(), f"{setting} has limits of {limits}"
        assert not lab.world.shutter_open


@pytest.fixture
def make_lab(tmp_path):
    with ExitStack() as opened:

        def make(kind, store=tmp_path / "store", survey=None, **simulation):
            lab = opened.enter_context(Lab(store, kind, **simulation))
            lab.reset(survey)
            return lab

        yield make


@pytest.mark.parametrize("kind", ["description", "async description"])
def test_a_short_piezo_stops_a_stack_and_bounds_the_search_of_a_blank_slide(make_lab, kind):
    lab = make_lab(kind, slide="blank")
    lab.limit(piezo=(25, 45))
    with pytest.raises(InputError, match="piezo 60 is outside its limits, 25 to 45"):
        lab.run(plans.z_stack(lab.microscope, 30, 60, 4))
    assert not lab.moves
    with pytest.raises(InputError, match="No beads were found with the piezo from 25 to 45"):
        lab.run(plans.calibrate(lab.microscope, skip="beam"))
    assert 25 <= min(lab.values("piezo")) < 28
    assert 42 < max(lab.values("piezo")) <= 45


def test_calibrating_succeeds_inside_tight_limits_on_everything(make_lab):
    lab = make_lab("async check_value")
    lab.RE(mv(lab.microscope.piezo, 10.0))  # outside its limits, as with the servo off
    lab.limit(
        piezo=(25, 45),
        stage_x=(-20, 60),
        stage_y=(None, 30),
        laser_power=(12, 30),
        pmt_gain=(0.1, 3),
        scanner_zoom=(5, 45),
        scanner_pixels=(40, 128),
        scanner_dwell=(2, 12),
        scanner_offset_x=(-0.2, 0.25),
        scanner_offset_y=(-0.3, None),
        camera_exposure=(9, 50),
    )
    lab.run(plans.calibrate(lab.microscope))
    assert not lab.trespasses()
    found = lab.microscope.calibration
    assert found.uid
    assert pytest.approx(lab.truth.M, abs=0.002) == found.M
    assert pytest.approx(lab.truth.C, abs=0.9) == found.C
    assert lab.values("piezo")[-1] == 25


def test_the_field_is_not_guessed_from_a_corner_of_it(make_lab):
    lab = make_lab("description")
    lab.limit(scanner_offset_x=(-0.05, None))
    with pytest.raises(InputError, match="offsets leave no room"):
        lab.run(plans.calibrate(lab.microscope, parts="curvature"))


def test_a_search_makes_do_with_what_the_scanner_and_the_pmt_allow(make_lab, free):
    lab = make_lab("async description", survey=free.survey)
    lab.run(call("feedback", lab.microscope, ceiling=None))
    wide = read_stream(lab.db[-1], "feedback")["signal"]
    lab.limit(scanner_zoom=(1, 200), scanner_pixels=(16, 64), scanner_dwell=(1, 9))
    lab.limit(pmt_gain=(0.9, 2))
    lab.run(call("feedback", lab.microscope))
    assert not lab.trespasses()
    assert min(lab.values("pmt_gain")) == 0.9
    # The same bead is read, from the middle of a wider frame, in two halves of the exposure.
    assert read_stream(lab.db[-1], "feedback")["signal"] == pytest.approx(wide, rel=0.3)
    assert 8 in lab.values("scanner_dwell")


def test_registering_and_troubleshooting_make_do_too(make_lab, free):
    lab = make_lab("async description", free.store, free.survey)
    lab.limit(piezo=(None, 39))
    lab.run(call("register", lab.microscope))
    assert not lab.trespasses()
    assert np.abs(lab.microscope.survey.drift).max() < 1
    lab.limit(piezo=(0, 400), laser_power=(13, None))
    lab.run(call("troubleshoot", lab.microscope))
    assert not lab.trespasses()
    assert min(lab.values("laser_power")) == 13


def test_a_refusal_is_not_held_against_the_next_plan(make_lab):
    lab = make_lab("async description")
    lab.limit(piezo=(25, 45))

    def two_tries():
        with pytest.raises(InputError):
            yield from plans.z_stack(lab.microscope, 30, 60, 2)
        yield from plans.z_stack(lab.microscope, 30, 40, 2)

    lab.run(two_tries())
    assert lab.values("piezo") == [30, 40, 35]
