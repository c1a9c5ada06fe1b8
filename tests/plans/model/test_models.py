"""Every kind of model works wherever an Interface does."""

import numpy as np
import pytest

from mbws_bluesky import plans
from mbws_bluesky.offline import verify
from mbws_bluesky.optics import Layers, Shells, compute_wavefront, slm_pattern
from mbws_bluesky.report import export_run, write_report
from mbws_bluesky.runs import read_model, read_volume
from tests.bench import SMALL
from tests.optics.samples import Ramp, plane, rough, skull

MODELS = {
    "layers": Layers([plane(20, 0.02, -0.01), rough(70, 1, 25)], [1.52]),
    "tube": Shells((3, 0, 120), (100, 60), [1.51], (0.6, 0.8, 0)),
    "sphere": Shells((3, 0, 120), [100]),
    "own": Ramp(20.0, 0.1),
    "volume": rough(30, 1, 25).index_volume(),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_model_is_shown_stored_verified_reported_and_exported(bench, tmp_path, model):
    bench.run(plans.model_stack, [30, 80], x=6, y=-4, model=model, **SMALL)
    run, microscope = bench.db[-1], bench.microscope
    for depth, pattern in zip([30, 80], bench.column("slm_pattern", "wavefront"), strict=True):
        wavefront = compute_wavefront(model, (6, -4, model.surface_z + depth))
        assert np.array_equal(pattern, slm_pattern(wavefront, microscope.calibration))

    if model.kind != "volume":
        np.testing.assert_equal(read_model(run).to_fields(), model.to_fields())
    checks = verify(run, volume=getattr(model, "n", None))
    assert [check.matches for check in checks] == [True, True]

    write_report(run, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert type(model).__name__ in page
    names = [path.name[9:] for path in export_run(run, tmp_path / "export")]
    assert ("interface_1.tif" in names) == (model.kind == "layers")


def test_z_follows_the_medium_that_each_target_lies_in(bench):
    window = Layers([plane(20), plane(120)], [1.6])
    bench.run(plans.model_stack, [50, 150], model=window, z_step=1.0, **SMALL)
    z = bench.column("center_z").reshape(2, 3)
    assert z[:, 1] == pytest.approx([70, 170])
    assert np.diff(z).mean(axis=1) == pytest.approx([1.6 / 1.33, 1.41 / 1.33], rel=0.04)
    planes = read_volume(bench.db[-1])["z"].values
    assert (planes.min(), planes.max()) == pytest.approx((z.min(), z.max()), abs=0.6)


def test_tiles_are_smaller_under_a_skull_than_under_a_window(bench):
    tiles = {"width": 24, "thickness": 1, "pitch": 1.0, "share": 0.9}
    bench.run(plans.wide_field, 150, model=Layers([plane(20), plane(120)], [1.52]), **tiles)
    assert len(bench.events("wavefront")) == 1
    bench.run(plans.wide_field, 70, model=skull(20), **tiles)
    assert len(bench.events("wavefront")) > 1
    assert all(check.matches for check in verify(bench.db[-1]))
    assert read_volume(bench.db[-1]).shape[-1] >= 24


def test_a_target_beside_the_shells_is_refused_before_anything_moves(bench):
    with pytest.raises(ValueError, match="above or beside the shells"):
        bench.run(plans.model_stack, [20], x=150, model=MODELS["sphere"], **SMALL)
    assert not bench.documents
