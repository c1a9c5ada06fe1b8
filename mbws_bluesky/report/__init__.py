"""Pages, tables, plots and files, made from stored runs alone."""

from typing import TYPE_CHECKING

from ..optics import Optics
from ._export import export_run
from ._page import write_report
from ._profile import depth_profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["depth_profile", "export_run", "plot", "write_report"]


def plot(result: object, optics: Optics | None = None) -> "Axes":
    """Draw a result with pyplot: in a window, or inline in a notebook. Returns its first axes.

    Parameters
    ----------
    result
        A model such as an `Interface`; a `Wavefront`, `Calibration` or `Prediction`; a run, for
        the first picture of its page; or the runs that a search found, on a line of time.
    optics
        For a model's indices and a calibration's pupil. Default: the paper's.
    """
    import matplotlib.pyplot as plt  # slow to import

    from ._plot import figure_of

    figure = figure_of(result, optics or Optics())
    plt.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]
    if figure.canvas.required_interactive_framework:
        figure.show()
    return figure.axes[0]
