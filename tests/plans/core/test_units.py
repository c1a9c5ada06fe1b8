import inspect

import pytest

from mbws_bluesky import plans
from mbws_bluesky.errors import InputError
from mbws_bluesky.simulation import rough_surface
from tests.bench import SMALL

SURFACE = rough_surface(2.5, 30, width=400)
PLANS = [name for name in plans.__all__ if name != "imaging_plan"]
#: What a plan cannot be called without.
NEEDED = {
    "depth": 60,
    "depths": [60],
    "targets": [(0, 0, 60)],
    "start": 20,
    "stop": 40,
    "num": 3,
    "piezo": 90,
}
#: A usual value of each length or time, as in metres or seconds.
IN_SI = {
    "z_step": 1e-6,
    "width": 25e-6,
    "thickness": 60e-6,
    "pitch": 0.2e-6,
    "field": 100e-6,
    "wall": 170e-6,
    "displacement": 20e-6,
    "probe_dwell": 0.5e-6,
    "depth": 60e-6,
    "depths": [60e-6, 150e-6],
    "targets": [(5e-6, 0, 60e-6)],
    "x": 20e-6,
    "y": -20e-6,
    "piezo": 90e-6,
    "focus": 35e-6,
    "center": 35e-6,
    "stop": 40e-6,
}


def parameters(name):
    return inspect.signature(getattr(plans, name)).parameters


def refusal(bench, name, **wrong):
    taken = parameters(name)
    needed = {k: v for k, v in NEEDED.items() if k in taken and taken[k].default is taken[k].empty}
    needed |= {"model": SURFACE} if "model" in taken else {}
    commands = set()
    bench.RE.msg_hook = lambda msg: commands.add(msg.command)
    with pytest.raises(InputError) as caught:
        bench.run(getattr(plans, name), **needed | wrong)
    assert not commands & {"set", "open_run"}
    return str(caught.value)


def test_every_plan_names_an_argument_in_metres_or_seconds_and_its_unit(bench):
    cases = [(name, key) for name in PLANS for key in IN_SI if key in parameters(name)]
    assert len(cases) > 50
    for name, key in cases:
        unit = "µs" if key == "probe_dwell" else "µm"
        assert refusal(bench, name, **{key: IN_SI[key]}).startswith(f"{key} is in {unit}"), name


def test_lengths_in_mm_or_nm_are_named_too(bench):
    for name, wrong, words in [
        ("wide_field", {"width": 0.1}, "width is in µm"),
        ("wide_field", {"width": 0.5}, "width is in µm"),
        ("wide_field", {"pitch": 200}, "pitch is in µm"),
        ("wide_field", {"z_step": 1000}, "z_step is in µm"),
        ("survey", {"width": 0.5}, "width is in µm"),
        ("survey", {"thickness": 0.06}, "thickness is in µm"),
        ("survey", {"width": 900}, "width is in µm, and this scanner's frames are at most 775"),
        ("model_stack", {"width": 0.3}, "width is in µm, and this scanner's frames are at least"),
        ("model_stack", {"depths": [0.15]}, "depths is in µm"),
        ("model_stack", {"z_step": 0.0005}, "z_step is in µm"),
        ("model_stack", {"z_step": 500}, "By frames and z_step"),
        ("take_substack", {"z_step": 500}, "By frames and z_step"),
        ("z_stack", {"start": 0.02, "stop": 0.06, "num": 41}, "By start and stop"),
    ]:
        assert refusal(bench, name, **wrong).startswith(words), (name, wrong)


def test_small_values_that_are_meant_pass(bench):
    bench.run(plans.model_stack, [60], model=SURFACE, **SMALL | {"width": 0.6, "z_step": 0.02})
    assert len(bench.events()) == 3
    bench.run(plans.correct_at, 60, model=SURFACE, x=1e-12, width=0.6, pixels=3)
    assert bench.microscope.scanner.pixels.get() == 3
