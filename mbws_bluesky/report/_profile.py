"""Signal against depth."""

from typing import TYPE_CHECKING

from ..analysis import frame_signal
from ._frames import each, has_substacks, substacks

if TYPE_CHECKING:
    import pandas
    from databroker.v1 import Header


def depth_profile(run: "Header") -> "pandas.DataFrame":
    """The signal of each sub-stack's brightest frame, by depth and correction.

    A frame's signal is its maximum after a 10 × 10 moving average, in counts at the power and gain
    from before the run. The background is not subtracted.

    Parameters
    ----------
    run
        A stored run with sub-stacks, such as one of ``compare`` or ``model_stack``.

    Returns
    -------
    pandas.DataFrame
        A column for each correction, in the order taken. The index, ``depth_um``, ascends; it is
        NaN for ``hadamard_feedback``, which knows no surface. Sub-stacks at one depth are
        averaged, and one that the run did not reach is NaN.

    Raises
    ------
    ValueError
        If the run has no sub-stacks.
    """
    import pandas

    if not has_substacks(run):
        raise ValueError(
            f"Run {run.start['uid'][:8]} ({run.start.get('plan_name')}) holds no sub-stacks, so it "
            "has no depth profile. Plans such as compare and model_stack take them."
        )
    records = []
    for part in substacks(run).values():
        frames = zip(each(run, "primary", "image", part["row"]), part["scale"], strict=True)
        signal = max(frame_signal(frame) * scale for frame, scale in frames)
        records.append((float(part["depth"][0]), str(part["correction"][0]), signal))
    table = pandas.DataFrame(records, columns=["depth_um", "correction", "signal"])
    means = table.groupby(["depth_um", "correction"], dropna=False)["signal"].mean().unstack()
    return means[list(table["correction"].unique())].rename_axis(columns=None)
