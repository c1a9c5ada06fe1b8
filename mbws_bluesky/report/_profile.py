"""Signal against depth."""

from typing import TYPE_CHECKING

from ..analysis import frame_signal
from ..errors import InputError
from ..runs import describe, has_substacks, substacks, title
from ..store import read_stream
from ._frames import each

if TYPE_CHECKING:
    import pandas
    from databroker.v1 import Header


def substack_signals(run: "Header", channel: str | None = None) -> "pandas.DataFrame":
    """A row for each sub-stack, with the signal of its brightest frame."""
    import pandas

    if not has_substacks(run):
        raise InputError(
            f"{title(run)} holds no sub-stacks, so it has no depth profile. Plans such as compare "
            "and model_stack take them."
        )
    field, records = describe(run).field_of("image", channel), []
    seconds = read_stream(run, "primary", ["time"])["time"] - run.start["time"]
    for part in substacks(run, channel).values():
        frames = zip(each(run, "primary", field, part["row"]), part["scale"], strict=True)
        signal = max(frame_signal(frame) * scale for frame, scale in frames)
        labels = (part[name][0].item() for name in ("timepoint", "target", "depth", "correction"))
        records.append((seconds[part["row"][0]], *labels, signal))
    names = ["time_s", "timepoint", "target", "depth_um", "correction", "signal"]
    return pandas.DataFrame(records, columns=names)


def depth_profile(run: "Header", *, channel: str | None = None) -> "pandas.DataFrame":
    """The signal of each sub-stack's brightest frame, by depth and correction.

    A frame's signal is its maximum after a 10 × 10 moving average, in counts at the power and gain
    from before the run. The background is not subtracted.

    Parameters
    ----------
    run
        A stored run with sub-stacks, such as one of ``compare`` or ``model_stack``.
    channel
        A detector channel's name. Default: the one that the plan worked in.

    Returns
    -------
    pandas.DataFrame
        A column for each correction, in the order taken. The index, ``depth_um``, ascends; it is
        NaN for ``hadamard_feedback``, which knows no surface. Sub-stacks at one depth are
        averaged, and one that the run did not reach is NaN.

    Raises
    ------
    InputError
        If the run has no sub-stacks.
    """
    return by_depth(substack_signals(run, channel))


def by_depth(table: "pandas.DataFrame") -> "pandas.DataFrame":
    means = table.groupby(["depth_um", "correction"], dropna=False)["signal"].mean().unstack()
    return means[list(table["correction"].unique())].rename_axis(columns=None)
