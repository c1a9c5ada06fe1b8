import numpy as np
import pytest

from mbws_bluesky.report import depth_profile
from mbws_bluesky.report._curves import time_figure
from mbws_bluesky.report._profile import substack_signals

from .made import substacks


def test_signals_are_scaled_sorted_and_averaged(writer):
    run = substacks(
        writer,
        [
            (200, "none", 800, 20.0, 2.0),
            (200, "model", 4000, 20.0, 2.0),
            (100, "none", 300, 10.0, 1.0),
            (100, "none", 500, 10.0, 1.0),
        ],
    )
    profile = depth_profile(run)
    assert (profile.index.name, list(profile.index)) == ("depth_um", [100, 200])
    assert list(profile) == ["none", "model"]
    np.testing.assert_allclose(profile, [[400, np.nan], [100, 500]], rtol=1e-6)


def test_a_real_comparison(runs):
    profile = depth_profile(runs["compare"])
    assert list(profile) == ["none", "system", "feedback", "model"]
    assert list(profile.index) == [60, 90]
    assert (profile > 0).all(axis=None)


def test_feedback_alone_has_no_depth(runs):
    profile = depth_profile(runs["hadamard_feedback"])
    assert list(profile) == ["none", "system", "feedback"]
    assert profile.index.isna().all()


@pytest.mark.parametrize("name", ["survey", "scan"])
def test_a_run_without_substacks_is_refused(runs, name):
    with pytest.raises(ValueError, match="holds no sub-stacks"):
        depth_profile(runs[name])


def test_a_negative_pedestal_does_not_swell_a_gain(writer, monkeypatch):
    monkeypatch.setattr("tests.report.made.BACKGROUND", -200)
    run = substacks(writer, [(100, "none", 10, 10.0, 1.0), (100, "model", 220, 10.0, 1.0)])
    np.testing.assert_allclose(depth_profile(run), [[10, 220]], rtol=1e-5)
    np.testing.assert_allclose(depth_profile(run, gains=True), [[2]], rtol=1e-5)
    assert time_figure(substack_signals(run).assign(signal=-90.0)).axes[0].get_ylim()[0] < -90
