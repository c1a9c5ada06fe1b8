"""Plans on rigs that lack instruments, or have more than one channel."""

import numpy as np
import pytest
import tifffile

from mbws_bluesky import plans
from mbws_bluesky.report import depth_profile, export_run
from mbws_bluesky.runs import read_volume
from tests.bench import SMALL
from tests.devices.rigs import TWO, rig_file
from tests.plans.helpers import matches, page

ABSENT = dict.fromkeys(["camera", "mirror", "holder", "stage"])


def test_a_bare_rig_images_and_records_nothing_of_what_it_lacks(make_bench, tmp_path):
    bench = make_bench(rig_file(tmp_path, **ABSENT))
    with pytest.raises(ValueError, match=r"needs a stage.*\[stage\]"):
        bench.run(plans.calibrate)
    assert not bench.documents
    bench.run(plans.survey, width=200, pixels=64)
    bench.run(plans.model_stack, [50], model=bench.db[-1].start["uid"], **SMALL)
    run = bench.db[-1]
    assert not {"exposure", "mirror", "holder", "stage_x"} & run.start["settings"].keys()
    assert not ABSENT.keys() & run.start["mbws"]["drivers"].keys()
    assert matches(run) == [True, True]


def test_a_lab_surveys_in_one_channel_and_images_in_another(make_bench, tmp_path):
    bench = make_bench(rig_file(tmp_path, **TWO))
    m, dye, beads = bench.microscope, "red", "green"
    with pytest.raises(ValueError, match=f"no channel 'blue'.*'{dye}'"):
        bench.run(plans.survey, channel="blue")
    with pytest.raises(ValueError, match="No interface"):
        bench.run(plans.survey, width=200, pixels=64, channel=beads)
    bench.run(plans.survey, width=200, pixels=100, channel=dye)
    bench.run(plans.model_stack, [60], channel=beads, gain=2, frames=5, pixels=64)
    run = bench.db[-1]
    assert set(bench.column("gain")) == {2}
    assert set(bench.column(f"gain_{dye}")) == {1}
    assert [channel.pmt.gain.get() for channel in m.channels.values()] == [1, 1]
    assert matches(run) == [True, True]
    bright, dark = (depth_profile(run, channel=name)["model"].item() for name in (beads, dye))
    assert dark < 80 < bright
    assert page(run, tmp_path).count('alt="Images"') == 2

    (path,) = [p for p in export_run(run, tmp_path / "out") if p.name.endswith("model.ome.tif")]
    with tifffile.TiffFile(path) as tiff:
        assert tiff.series[0].axes == "CZYX"
        assert tiff.ome_metadata.index(f'"{beads}"') < tiff.ome_metadata.index(f'"{dye}"')
        for written, name in zip(tiff.asarray(), (beads, dye), strict=True):
            np.testing.assert_array_equal(written, read_volume(run, channel=name).fillna(0))
