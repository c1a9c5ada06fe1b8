import numpy as np
import pandas as pd
import pytest
import tifffile

from mbws_bluesky import plans
from mbws_bluesky.report import export_run
from mbws_bluesky.runs import read_volume
from tests.bench import SMALL
from tests.plans.helpers import SURFACE, matches, page

TARGETS = [(0, 0, 50), (20, -10, 80)]


@pytest.mark.filterwarnings("ignore:.*rounds began late")
def test_each_target_is_visited_again_with_its_own_wavefront(bench, tmp_path):
    before, resting = bench.state(), []
    bench.RE.msg_hook = lambda msg: msg.command == "sleep" and resting.append(bench.is_safe())
    bench.run(plans.time_lapse, TARGETS, 3, 1.0, model=SURFACE, gain=[1, 2], **SMALL)
    run = bench.db[-1]
    assert all(resting)
    assert bench.state() == before
    assert bench.column("target", "wavefront").tolist() == [0, 1] * 3
    assert bench.column("gain").tolist() == [1, 1, 1, 2, 2, 2] * 3
    assert matches(run) == [True] * 6

    volume = read_volume(run, target=1)
    assert (volume.dims, volume.shape[:2]) == (("time", "z", "y", "x"), (3, 3))
    np.testing.assert_allclose([volume[axis].mean() for axis in "xyz"], (20, -10, 115), atol=0.01)
    frames = bench.column("image")[bench.column("timepoint") == 2][3:]
    assert float(volume[2].mean()) == pytest.approx(frames.mean() / 2, rel=0.05)
    assert read_volume(run).time[-1] >= 2
    assert read_volume(run).sizes["x"] > 100

    files = {path.name[9:]: path for path in export_run(run, tmp_path / "out")}
    with tifffile.TiffFile(files["volume_model_target_1.ome.tif"]) as tiff:
        assert tiff.series[0].axes == "TZYX"
        np.testing.assert_array_equal(tiff.asarray(), volume.fillna(0))
    assert pd.read_csv(files["time_profile.csv"])["timepoint"].tolist() == [0, 0, 1, 1, 2, 2]
    assert "each visit" in page(run, tmp_path)


def test_rounds_that_overrun_are_reported(bench):
    with pytest.warns(UserWarning, match="1 of 2 rounds began late"):
        bench.run(plans.time_lapse, TARGETS, 2, 1e-6, model=SURFACE, pixels=8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([50, 60], 2), r"each \(x, y, depth\)"),
        (([], 2), "1 to 200"),
        ((TARGETS, 0), "num must be"),
        ((TARGETS, 2, -1), "interval"),
        ((TARGETS, 10**6), "number of frames"),
        (([(0, 0, np.nan)], 2), "finite"),
    ],
)
def test_bad_arguments_are_refused_before_the_run(bench, arguments, message):
    with pytest.raises(ValueError, match=message):
        bench.run(plans.time_lapse, *arguments, model=SURFACE)
    assert not bench.documents
