"""Signal against depth."""

from typing import TYPE_CHECKING

from scipy import ndimage

from ..analysis import frame_signal
from ..errors import InputError
from ..runs import describe, has_substacks, substacks, title
from ..store import StoredRun, read_stream
from ._frames import each
from ._gains import gains_of

if TYPE_CHECKING:
    import pandas


def substack_signals(run: StoredRun, channel: str | None = None) -> "pandas.DataFrame":
    """A row for each sub-stack, with the signal of its brightest frame, and its darkest patch."""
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
        measured = ((frame_signal(frame) * scale, frame, scale) for frame, scale in frames)
        signal, frame, scale = max(measured, key=lambda entry: entry[0])
        floor = float(ndimage.uniform_filter(frame, 10, float).min() * scale)
        labels = (part[name][0].item() for name in ("timepoint", "target", "depth", "correction"))
        records.append((seconds[part["row"][0]], *labels, signal, floor))
    names = ["time_s", "timepoint", "target", "depth_um", "correction", "signal", "floor"]
    return pandas.DataFrame(records, columns=names)


def depth_profile(
    run: StoredRun, *, channel: str | None = None, gains: bool = False
) -> "pandas.DataFrame":
    """The signal of each sub-stack's brightest frame, by depth and correction.

    A frame's signal is its maximum after a 10 × 10 moving average, in counts at the power and gain
    from before the run. The background is not subtracted.

    Parameters
    ----------
    run
        A stored run with sub-stacks, such as one of ``compare`` or ``model_stack``.
    channel
        A detector channel's name. Default: the one that the plan worked in.
    gains
        Give the ratios of those signals instead, each named for what it can be credited to:
        ``system_over_none`` for the system correction, ``model_over_system`` for what the model
        adds to it, and so on. A run that cannot tell those two apart has
        ``model_and_system_over_none``.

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
    signals = substack_signals(run, channel)
    return gains_by_depth(run, signals) if gains else by_depth(signals)


def by_depth(table: "pandas.DataFrame", column: str = "signal") -> "pandas.DataFrame":
    means = table.groupby(["depth_um", "correction"], dropna=False)[column].mean().unstack()
    return means[list(table["correction"].unique())].rename_axis(columns=None)


def gains_by_depth(run: StoredRun, table: "pandas.DataFrame") -> "pandas.DataFrame":
    """The ratios of `gains_of`, from the table of `substack_signals`."""
    # A positive background stays in, as in the paper, and makes a gain look smaller than it is.
    # A negative one would make it look larger, without any bound, so it is taken off.
    pedestal = by_depth(table, "floor").min(axis=1).clip(upper=0)
    signals = by_depth(table).sub(pedestal, axis=0)
    ratios = {
        gain.column: signals[gain.of] / signals[gain.over].where(signals[gain.over] > 0)
        for gain in gains_of(run, list(signals))
    }
    return signals[[]].assign(**ratios)
