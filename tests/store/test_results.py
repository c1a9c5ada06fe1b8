"""What the commands make of stored runs that are damaged, unfinished, large or many."""

import shutil
import tracemalloc

import numpy as np
import pytest

from mbws_bluesky import plans
from mbws_bluesky.analysis import Stack
from mbws_bluesky.offline import import_stack, verify
from mbws_bluesky.report import export_run, write_report
from mbws_bluesky.runs import Description, model_event, read_model
from mbws_bluesky.store import StoreWriter, open_runs
from tests.bench import SMALL, Bench
from tests.store.commands import mbws
from tests.store.helpers import Run, frame
from tests.store.victim import spans


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    with Bench(folder) as bench:
        bench.run(plans.survey, width=96, pixels=48, frames=30, thickness=45)
        bench.run(plans.model_stack, [30, 40], **SMALL)
    stack, survey = (run.uid for run in open_runs(folder)())
    return folder, {"stack": stack, "survey": survey}


@pytest.fixture
def store(recorded, tmp_path):
    return shutil.copytree(recorded[0], tmp_path / "store"), recorded[1]


def harm(path, how):
    """Damage the end of the record in the middle of a file, or cut the file there."""
    data = bytearray(path.read_bytes())
    records = spans(data)
    at = records[len(records) // 2][1] - 20
    if how == "flip":
        data[at] ^= 1
    else:
        data[at:] = bytes(len(data) - at) if how == "zero" else b""
    path.write_bytes(data)


@pytest.mark.filterwarnings("ignore:.* is damaged")
@pytest.mark.parametrize(
    ("which", "how", "word"),
    [
        ("stack", "flip", "damaged"),
        ("stack", "zero", "damaged"),
        ("stack", "cut", "interrupted"),
        ("survey", "flip", "damaged"),
        ("survey", "zero", "damaged"),
    ],
)
def test_the_page_the_export_and_verify_tell_of_a_loss(store, tmp_path, capsys, which, how, word):
    folder, uids = store
    harm(folder / f"{uids[which]}.run", how)
    run = uids["stack"], "--store", folder
    with pytest.raises(ValueError, match="not reproduced"):
        mbws("verify", *run)
    assert f"is {word}" in capsys.readouterr().out
    mbws("report", *run, "--out", tmp_path / "page.html")
    assert word in (tmp_path / "page.html").read_text(encoding="utf-8").lower()
    mbws("export", *run, "--out", tmp_path / "files")
    (note,) = (tmp_path / "files").glob(f"*{word.upper()}.txt")
    assert uids[which][:8] in note.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:.* is damaged")
def test_verify_looks_for_damage_behind_a_mended_model(store):
    folder, uids = store
    with StoreWriter(folder) as writer:
        about = Description(kind="fit", model="survey", survey_uid=uids["survey"])
        mended = Run(writer, **about.to_start())
        mended.event("model", **model_event(read_model(writer.runs[uids["survey"]])))
        mended.stop()
        for name, doc in writer.runs[uids["stack"]].source().documents():
            if name == "start":
                doc |= {"uid": "later", "survey_uid": mended.uid}
            writer(name, doc | ({"run_start": "later"} if "run_start" in doc else {}))
    assert [check.matches for check in verify(open_runs(folder)["later"])] == [True] * 3
    harm(folder / f"{uids['survey']}.run", "flip")
    (check,) = verify(open_runs(folder)["later"])
    assert not check.matches
    assert f"Run {uids['survey'][:8]} is damaged" in check.detail


def test_a_run_that_was_aborted_before_its_first_wavefront_is_not_reproduced(store):
    folder, uids = store
    start = open_runs(folder)[uids["stack"]].start
    with StoreWriter(folder) as writer:
        Run(writer, **{k: v for k, v in start.items() if k not in ("uid", "time")}).stop("abort")
    with pytest.raises(ValueError, match=r"abort.*Nothing was checked"):
        mbws("verify", "--store", folder)


def test_scan_ids_go_on_after_an_import_and_from_session_to_session(store):
    folder, _ = store
    with StoreWriter(folder) as writer:
        import_stack(Stack(np.array([frame(0), frame(1)]), [0, 1], 1.0), writer, dye=None)
    for expected in (3, 4):
        with Bench(folder) as bench:
            bench.run(plans.z_stack, 0, 1, 2)
        assert open_runs(folder)[-1].start["scan_id"] == expected


def test_what_is_too_large_to_keep_is_refused_before_a_run_begins(bench):
    with pytest.raises(ValueError, match="limit of"):
        bench.run(plans.survey, frames=10**6, pixels=2048)
    with pytest.raises(ValueError, match=r"limit of|1000000"):
        bench.run(plans.model_stack, range(50, 50 + 10**6), model=bench.world.true_surface)
    assert not bench.documents


@pytest.mark.parametrize("write", [write_report, export_run])
def test_memory_does_not_grow_with_the_frames(writer, tmp_path, write):
    image, peaks = np.tile(frame(0, 32), (16, 16)), []
    for count in (2, 20, 60):
        stack = Stack(np.broadcast_to(image, (count, 512, 512)), range(count), 1.0)
        run = writer.runs[import_stack(stack, writer, dye=None)]
        if count > 2:  # the first takes the imports
            tracemalloc.start()
        write(run, tmp_path / str(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 20 * image.nbytes
