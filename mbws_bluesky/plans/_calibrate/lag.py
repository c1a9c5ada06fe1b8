"""The fast mirror's lag."""

from ..._console import say
from ...analysis import measure_row_shift
from ...protocols import MicroscopeLike
from .._core import checks as check
from .._core.frames import frame
from .._core.messages import Plan
from .._core.run import Metadata, planned, this_run


@planned
def measure_lag(
    microscope: MicroscopeLike,
    *,
    zoom: float = 12.0,
    pixels: int = 256,
    channel: str | None = None,
    md: Metadata = None,
) -> Plan[float]:
    """Measure how far the fast mirror trails its command, µs, and have the scanner remove it.

    It scans the bead slide, which must be in focus, in both directions and aligns the rows. The
    result stays set as ``scanner.lag``; put it in the rig file to keep it.

    Parameters
    ----------
    microscope
        The microscope.
    zoom, pixels
        Of the frames. They should resolve the beads.
    channel
        The detector channel to work in. All are recorded. Default: the rig's first.
    md
        Metadata for the run.
    """
    run = yield from this_run()
    check.light(run)
    scanner = run.steered
    scan = {"zoom": zoom, "pixels": check.count("pixels", pixels), "bidirectional": True}
    scanner.check(**scan)
    # A slow first frame keeps an unknown lag within a few pixels.
    wanted = (max(run.found["dwell"], least) for least in (64.0, 16.0, 0.0))
    dwells = [scanner.nearest("dwell", dwell) for dwell in wanted]
    scanner.check(**scan, dwell=dwells[0])
    run.declare(kind="lag", num_points=len(dwells))

    def body() -> Plan[float]:
        lag = run.found["lag"]
        yield from scanner.set(**scan)
        for dwell in dwells:
            yield from scanner.set(lag=lag, dwell=dwell)
            image = yield from frame(run, lag=lag)
            # Odd rows run backwards, so the two sets of rows part by twice the lag.
            lag = max(0.0, lag - measure_row_shift(image[None]) * dwell / 2)
        yield from run.emit("result", lag=lag)
        return lag

    lag = yield from run.execute(body(), holder="slide")
    yield from scanner.set(lag=lag)
    say(f"The scanner's lag is {lag:.1f} µs. To keep it, set `lag = {lag:.1f}` in the rig file.")
    return lag
