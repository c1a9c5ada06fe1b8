import numpy as np
import pytest
from scipy import special

from mbws_bluesky.optics import Interface, Optics
from mbws_bluesky.report._comparison import MOST_ROWS, comparison_figure
from mbws_bluesky.report._interface import interface_figure

from .made import BACKGROUND, frame, record, substacks


def projections(figure):
    return [image for image in figure.axes[0].images if image.get_cmap().name == "magma"]


@pytest.mark.parametrize(
    "matrix", [[[5, 0], [0, 5]], [[-5, 0], [0, 5]], [[0, 5], [-5, 0]], [[4, 3], [-3, 4]]]
)
@pytest.mark.parametrize("along", "yz")
def test_a_bead_is_drawn_where_it_is_in_the_sample(writer, matrix, along):
    run = substacks(writer, [(100, "model", 1050, 10.0, 2.0)], matrix)
    (image,) = projections(comparison_figure(run, along))
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    assert values.max() == pytest.approx((1050 - BACKGROUND) / 2)
    share = (np.argwhere(values > 250).mean(axis=0) + 0.5) / values.shape - 0.5
    x, y = np.linalg.solve(matrix, [16, -16])
    expected = [y if along == "z" else 0.5, x]
    np.testing.assert_allclose(share * (bottom - top, right - left), expected, atol=0.1)


def test_panels_share_a_scale_and_go_down_in_depth(writer):
    parts = [(d, c, 100 * d, 10.0, 1.0) for d in (90, 30) for c in ("none", "feedback", "model")]
    figure = comparison_figure(substacks(writer, parts, simulated=True))
    images = projections(figure)
    assert {(image.norm.vmin, image.norm.vmax) for image in images} == {(8950 / 3000, 8950)}
    assert [image.get_array().max() for image in images] == [2950] * 3 + [8950] * 3
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["30", "90"]
    assert "simulated" in figure.get_suptitle()


def test_many_substacks_are_thinned_out(writer):
    parts = [(depth, "model", 500, 10.0, 1.0) for depth in range(10, 50)]
    figure = comparison_figure(substacks(writer, parts))
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert (len(labels), labels[0], labels[-1]) == (MOST_ROWS, "10", "49")
    assert "simulated" not in figure.get_suptitle()


def test_the_fitted_line_lies_on_the_edge_of_a_mirrored_survey(writer):
    x, z = np.arange(41.0) - 20, np.arange(30.0)
    height, valid = np.tile(15 + 0.3 * x, (41, 1)), np.ones((41, 41), bool)
    valid[:5] = False
    counts = 100 + 800 * special.expit((height[:, ::-1] - z[:, None, None]) / 0.7)
    frames = [frame(image, piezo) for image, piezo in zip(counts, z, strict=True)]
    start = {"mbws_format": 1, "provides": "interface", "frame_matrix": [[-1, 0], [0, 1]]}
    survey = record(writer, start, {"primary": frames[::-1]})
    section, column, _, heights, *_ = interface_figure(
        Interface(height, 1.0, valid), Optics(), survey
    ).axes
    edges = (section.collections[0].get_array() > 500).sum(axis=0) - 0.5
    np.testing.assert_allclose(edges, section.lines[0].get_ydata(), atol=0.51)
    dots, curve = column.lines[:2]
    np.testing.assert_allclose(np.interp(z, *curve.get_data()), dots.get_ydata(), atol=15)
    np.testing.assert_array_equal(heights.images[1].get_array().mask, valid)
