import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from mbws_bluesky.optics import (
    Interface,
    compute_wavefront,
    compute_wavefronts,
    correction_radius,
    predict_focus,
    signal_share,
)
from mbws_bluesky.simulation import rough_surface

TARGETS = [(x, -x / 2, 100 + x) for x in range(-20, 25, 5)]
SURFACE = rough_surface(2.5, 30, width=256)


@pytest.fixture(scope="module", autouse=True)
def compiled():
    """Or every worker process would compile the solver for itself."""
    compute_wavefront(SURFACE, TARGETS[0])


def assert_same_as_one_by_one(wavefronts):
    assert [wavefront.target for wavefront in wavefronts] == TARGETS
    for wavefront in wavefronts:
        assert signal_share(wavefront, compute_wavefront(SURFACE, wavefront.target)) > 0.99999


@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    ],
    ids=["threads", "processes"],
)
def test_any_executor_gives_the_same_wavefronts(make):
    with make() as executor:
        assert_same_as_one_by_one(compute_wavefronts(SURFACE, TARGETS, executor=executor))


class CountingInterface(Interface):
    """Counts how often each process receives it."""

    received = 0

    def __setstate__(self, state):
        CountingInterface.received += 1
        vars(self).update(state)


def times_received():
    return CountingInterface.received


def test_dask_workers_get_the_model_once():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    # Dask's memory manager would drop an idle worker's copy, and fetch it again for a stolen task.
    keep_copies = {"distributed.scheduler.active-memory-manager.start": False}
    with (
        pytest.importorskip("dask").config.set(keep_copies),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        model = CountingInterface(SURFACE.z, SURFACE.pitch)
        wavefronts = compute_wavefronts(model, TARGETS, executor=client.get_executor())
        assert list(client.run(times_received).values()) == [1, 1]
    assert_same_as_one_by_one(wavefronts)


def test_a_bad_target_stops_a_batch_before_anything_is_submitted():
    executor = ThreadPoolExecutor(1)
    executor.shutdown()  # a submission would raise RuntimeError
    with pytest.raises(ValueError, match="above the interface"):
        compute_wavefronts(SURFACE, [*TARGETS, (0, 0, 1)], executor=executor)


def test_a_shallow_flat_sample_predicts_a_diffraction_limited_focus_and_no_gain():
    flat = Interface(np.zeros((4, 4)), 100.0)
    prediction = predict_focus(flat, (0, 0, 5))
    assert prediction.gain == pytest.approx(1, abs=0.01)
    # The square of an Airy pattern is 0.369 λ/NA wide.
    assert prediction.lateral_fwhm == pytest.approx(0.369 * 0.804 / 0.8, rel=0.02)
    assert prediction.axial_fwhm == pytest.approx(1.9, abs=0.05)
    assert correction_radius(flat, (0, 0, 50)) > 100


def test_the_correction_radius_is_where_the_share_falls():
    radius = correction_radius(SURFACE, (0, 0, 150), share=0.5)
    centre = compute_wavefront(SURFACE, (0, 0, 150))
    steps = [(radius, 0), (-radius, 0), (0, radius), (0, -radius)]
    shares = [signal_share(centre, compute_wavefront(SURFACE, (*step, 150))) for step in steps]
    # The share is taken at the target itself, and the radius at the bead's displaced peak.
    assert 0.3 < np.mean(shares) <= 0.52
    assert correction_radius(SURFACE, (0, 0, 150), share=0.8) < 0.7 * radius
