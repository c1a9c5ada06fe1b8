import base64
import io
import re

import matplotlib
import numpy as np
import pytest
from PIL import Image

from mbws_bluesky.analysis import Stack
from mbws_bluesky.offline import import_stack
from mbws_bluesky.offline._compose import record_wavefronts
from mbws_bluesky.optics import compute_wavefront
from mbws_bluesky.report import depth_profile, write_report
from mbws_bluesky.report._sections import SECTIONS
from mbws_bluesky.report._title import page_title
from mbws_bluesky.store import StoreWriter, find_calibration, open_store, read_interface, run_status

from .made import frame, record, substacks


@pytest.fixture
def page(tmp_path):
    """A run's page without its pictures, each of which must decode and show something."""

    def make(run):
        write_report(run, tmp_path / "new" / "page.html")
        html = (tmp_path / "new" / "page.html").read_text(encoding="utf-8")
        pictures = re.compile(r'src="data:image/png;base64,([^"]+)"')
        for png in pictures.findall(html):
            assert np.asarray(Image.open(io.BytesIO(base64.b64decode(png)))).std() > 0
        html = pictures.sub("", html)
        assert "could not be drawn" not in html
        assert not re.search(r'src=|href="[^#]|url\(|<script|<link', html)
        return html

    return make


def sections(html):
    return " ".join(re.findall("<h2>(.*)</h2>", html)[:-1])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("uncalibrated", "Images Readings"),
        ("scan", "Images Readings"),
        ("calibrate", "Images Calibration"),
        ("survey", "Interface Calibration"),
        ("hadamard_feedback", "Images Signal Feedback Calibration"),
        ("refine", "Images Signal Feedback Interface Calibration"),
        ("wide_field", "Images Signal Wavefronts Interface Calibration"),
        ("z_stack", "Images Readings Calibration"),
        ("one_frame", "Images Readings Calibration"),
    ],
)
def test_each_plan_gets_its_sections(runs, page, name, expected):
    html = page(runs[name])
    assert sections(html) == expected
    assert "Completed" in html
    assert ("<strong>Simulated" in html) == bool(runs[name].start.get("simulated"))


def test_a_comparison_gives_its_numbers_and_sources(runs, page):
    html = page(runs["compare"])
    assert sections(html) == "Images Signal Feedback Interface Calibration"
    assert html.count("<img") == 4
    none, system, feedback, model = depth_profile(runs["compare"]).loc[90]
    ratios = system / none, feedback / system, model / system, model / feedback
    assert "".join(f"<td>{ratio:.1f}</td>" for ratio in ratios) in html
    assert f"{find_calibration(runs['compare'].db).M[0, 1]:.4f}" in html
    assert runs["survey"].start["uid"] in html
    assert "<strong>Simulated" in html


def test_the_title_says_what_was_done_to_which_sample(runs, writer):
    assert page_title(runs["compare"]) == (
        "Corrections compared 60 to 90 µm deep in a simulated sample"
    )
    assert page_title(runs["calibrate"]) == "A calibration of rig sim"
    named = substacks(writer, [(50, "model", 500, 10.0, 1.0)], sample={"name": "mouse {7}"})
    assert page_title(named) == "Corrected images 50 µm deep in mouse {7}"


def test_a_stack_of_ones_own_and_its_corrections(runs, page, writer):
    z = np.arange(20.0)
    data = np.random.default_rng(0).poisson(20 + 400 * (z < 9.5)[:, None, None], (20, 40, 40))
    survey = writer.db[import_stack(Stack(data, z, 3.0), writer)]
    assert sections(page(survey)) == "Interface"
    interface = read_interface(survey)
    wavefronts = [compute_wavefront(interface, (0, 0, 40))] * 60
    md = {"survey_uid": survey.start["uid"]}
    html = page(writer.db[record_wavefronts(wavefronts, writer, interface, None, md)])
    assert sections(html) == "Wavefronts Interface"
    assert "18 of 60 are shown" in html
    assert "Simulated" not in html


@pytest.mark.parametrize("keep", [1, 3, 5, 14, 29])
def test_an_interrupted_comparison_in_a_store_without_its_survey(runs, page, tmp_path, keep):
    with StoreWriter(tmp_path / "store") as writer:
        documents = list(runs["compare"].documents())
        in_order = sorted(documents, key=lambda pair: np.min(pair[1]["time"]))
        for name, doc in in_order[:keep]:
            writer(name, doc)
    html = page(open_store(tmp_path / "store")[-1])
    assert "<strong>Interrupted." in html
    assert re.search(r"\d+ of 40 frames", html)
    assert "is not in this store" in html


@pytest.mark.parametrize(
    ("status", "word"), [("fail", "Failed"), ("abort", "Aborted"), (None, "Still running")]
)
def test_an_empty_run_says_how_it_stands(page, writer, status, word):
    html = page(record(writer, {}, {}, status, "The lamp fell over"))
    assert f"<strong>{word}." in html
    assert "holds no events" in html
    assert ("The lamp fell over" in html) == bool(status)


def test_a_run_that_ends_during_the_drawing_is_not_called_complete(page, writer, monkeypatch):
    run = record(writer, {}, {}, None)

    def section(run):
        stop = {"uid": "end", "time": run.start["time"], "exit_status": "success"}
        writer("stop", stop | {"run_start": run.start["uid"]})
        return []

    monkeypatch.setitem(SECTIONS, "Images", section)
    assert "Still running" in page(run)
    assert run_status(run) == "success"


def test_text_stays_text(page, writer):
    text = "<script>alert(1) {{ 7 * 7 }} µ"
    events = [{r"$\nonsense{$": float(value), "note": text} for value in (1, 2)]
    md = {"plan_name": text, text: [text], "long": "x" * 20_000}
    html = page(record(writer, md, {"primary": events}, "fail", text))
    assert html.count("&lt;script&gt;alert(1) {{ 7 * 7 }} µ") == 5
    assert len(html) < 10_000


def test_saturated_frames_are_named(page, writer):
    frames = [frame(np.zeros((4, 4)), z, saturated=z in (1, 3)) for z in range(5)]
    html = page(record(writer, {}, {"primary": frames}))
    assert re.search(r"2 of 5 frames are saturated.*\s+2, 4\.", html)


def test_dark_frames_are_drawn(page, writer):
    parts = [(depth, "none", 50, 10.0, 1.0) for depth in (50, 60)]
    assert sections(page(substacks(writer, parts))) == "Images Signal"


def test_the_users_style_neither_counts_nor_changes(writer, tmp_path):
    run = substacks(writer, [(50, "none", 500, 10.0, 1.0)])
    write_report(run, tmp_path / "plain.html")
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        write_report(run, tmp_path / "styled.html")
        assert matplotlib.rcParams["font.size"] == 30
    assert (tmp_path / "plain.html").read_bytes() == (tmp_path / "styled.html").read_bytes()


def test_a_newer_format_is_refused(writer, tmp_path):
    with pytest.raises(ValueError, match="Upgrade"):
        write_report(record(writer, {"mbws_format": 99}, {}), tmp_path / "page.html")
    assert not (tmp_path / "page.html").exists()
