import matplotlib.pyplot as plt
import numpy as np
import pytest

from mbws_bluesky.optics import compute_wavefront, predict_focus
from mbws_bluesky.report import plot
from mbws_bluesky.runs import find_calibration, read_interface


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def test_each_result_is_drawn_in_one_call_as_pyplots_figure(runs):
    db, interface = runs["survey"].db, read_interface(runs["survey"])
    target = 0, 0, 120
    results = {
        "Refractive index": interface,
        "Wavefront for": compute_wavefront(interface, target),
        "No correction": predict_focus(interface, target),
        "on the SLM": find_calibration(db),
        "each run": db(plan_name="z_stack"),
        "Maximum projections along z": runs["compare"],
    }
    for title, result in results.items():
        axes = plot(result)
        assert axes.figure is plt.gcf()
        assert title in axes.get_title() + axes.get_title("left") + axes.figure.get_suptitle()
        axes.figure.canvas.draw()
        assert np.asarray(axes.figure.canvas.buffer_rgba()).std() > 0


def test_what_cannot_be_drawn_is_named(runs):
    with pytest.raises(TypeError, match="not str"):
        plot("survey")
    with pytest.raises(ValueError, match="found no run"):
        plot(runs["survey"].db(plan_name="nothing"))
