import numpy as np
import pytest

from mbws_bluesky import plans
from mbws_bluesky.callbacks import InterfaceReconstructor, WavefrontComputer
from mbws_bluesky.offline import verify
from mbws_bluesky.optics import Interface
from mbws_bluesky.simulation import rough_surface
from mbws_bluesky.store import StoreWriter, read_interface, read_stream, read_volume
from tests.bench import SMALL


@pytest.fixture
def imaged(bench):
    bench.run(plans.survey, width=200, pixels=200)
    bench.run(plans.model_stack, [50, 90], y=[3, -8], **SMALL)
    return bench


def replay(run, callback):
    for name, doc in run.documents():
        callback(name, doc)
    return callback


def test_replaying_stored_runs_gives_the_same_wavefronts(imaged):
    stack = imaged.db[-1]
    survey = imaged.db[stack.start["survey_uid"]]
    reconstructor = replay(survey, InterfaceReconstructor())
    computer = replay(stack, WavefrontComputer(reconstructor))
    assert np.array_equal(reconstructor.future.result().z, read_interface(survey).z)
    for index, shown in enumerate(read_stream(stack, "wavefront")["slm_pattern"]):
        assert np.array_equal(computer.future(index).result()[1], shown)

    assert stack.xarray()["image"].dims == ("time", "y", "x")
    assert stack.start["plan_args"]["depths"] == [50, 90]
    assert (stack.start["seed"], stack.start["simulated"]) == (0, True)
    assert stack.table()["substack"].tolist() == [0, 0, 0, 1, 1, 1]


def test_a_stored_survey_can_be_named_in_another_session(imaged, make_bench):
    first, later = imaged.db[-1], make_bench()
    later.run(plans.model_stack, [50], y=3, model=first.start["survey_uid"][:8], **SMALL)
    expected = read_stream(first, "wavefront")["slm_pattern"][0]
    assert np.array_equal(later.column("slm_pattern", "wavefront")[0], expected)


def test_verify_tells_a_true_run_from_a_tampered_one(imaged, tmp_path):
    run = imaged.db[-1]
    assert [check.matches for check in verify(run)] == [True] * 3

    with StoreWriter(tmp_path / "tampered") as writer:
        replay(imaged.db[run.start["survey_uid"]], writer)
        for name, doc in run.documents():
            if name == "event" and doc["data"].get("target") == 1:
                doc["data"]["slm_pattern"] = np.roll(doc["data"]["slm_pattern"], 2, axis=1)
            writer(name, doc)
        assert [check.matches for check in verify(writer.db[-1])] == [True, True, False]


def test_runs_with_other_models_can_be_verified(bench):
    surface = Interface(bench.world.true_surface.z[448:-448, 448:-448], 1.0)
    bench.run(plans.refine, 60, zernikes=[5], passes=1, model=surface, frames=9, pixels=32)
    assert [check.matches for check in verify(bench.db[-1])] == [True, True]

    volume = surface.index_volume()
    bench.run(plans.model_stack, [40], model=volume, **SMALL)
    assert [check.matches for check in verify(bench.db[-1], volume=volume.n)] == [True]
    with pytest.raises(ValueError, match="checksum differs"):
        verify(bench.db[-1], volume=volume.n[:, ::-1])


def test_live_callbacks_follow_the_latest_survey(bench):
    reconstructor = InterfaceReconstructor()
    computer = WavefrontComputer(reconstructor)
    bench.RE.subscribe(reconstructor)
    bench.RE.subscribe(computer)
    for pixels in (64, 100):
        bench.run(plans.survey, width=200, pixels=pixels)
        bench.run(plans.z_stack, 10, 11, 2)
    bench.run(plans.model_stack, [50], **SMALL)
    assert np.array_equal(
        computer.future(0).result()[1], bench.column("slm_pattern", "wavefront")[0]
    )


@pytest.mark.parametrize("frames", [1, 20])
def test_a_volumes_planes_lie_at_their_true_z(bench, frames):
    surface = rough_surface(1, 30, width=300)
    bench.run(plans.model_stack, [50, 90, 150], model=surface, frames=frames, pixels=8, width=2)
    volume = read_volume(bench.db[-1]).dropna("z", how="all")
    # Inside the sample the focus moves 1.073 µm for each µm of the piezo.
    expected = 35 + np.add.outer([50, 90, 150], (np.arange(frames) - (frames - 1) / 2) * 0.5365)
    np.testing.assert_allclose(volume.z, expected.ravel(), atol=0.28)
