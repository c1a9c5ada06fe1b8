"""From what `troubleshoot` measures, and the noise of that, to a verdict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

#: A check that finds more than this share of the signal lost names a fault.
TOLERATED = 0.2
#: Standard errors by which a fault must differ from none, and an "ok" from `TOLERATED`.
_TO_BLAME, _TO_CLEAR = 3.0, 2.0


@dataclass(frozen=True)
class Finding:
    """One check's result.

    Attributes
    ----------
    check, verdict, measured
        Its name; "ok", "fault" or "unknown"; and what it saw, in words. It is "unknown" if it
        could not be made, or if its noise could hide a fault.
    loss
        A rough share of the signal, or of its ratio to noise, that this costs.
    cure
        What to do about a fault.
    """

    check: str
    verdict: Literal["ok", "fault", "unknown"]
    measured: str
    loss: float = 0.0
    cure: str = ""


@dataclass(frozen=True)
class Evidence:
    """One test of a check: what it saw, and the share of the signal that this costs."""

    check: str
    measured: str
    loss: float
    cure: str = ""
    #: How much more may be lost, within the test's noise.
    margin: float = 0.0
    #: Whether noise alone could have given it.
    by_chance: bool = False

    @property
    def costly(self) -> bool:
        """Whether it is a fault by itself."""
        return self.loss > TOLERATED and not self.by_chance


def weighed(
    check: str, measured: str, size: float, error: float, cost: Callable[[float], float], cure: str
) -> Evidence:
    """A fault's ``size`` is 0 on a sound rig but for its standard ``error``; ``cost`` its loss."""
    loss, most = (float(np.clip(cost(max(s, 0)), 0, 1)) for s in (size, size + _TO_CLEAR * error))
    return Evidence(check, measured, loss, cure, most - loss, bool(size <= _TO_BLAME * error))


def untested(check: str, reason: str) -> Evidence:
    return Evidence(check, reason, 0.0, margin=1.0, by_chance=True)


def loss_of(blur: float) -> float:
    """The share of a two-photon signal that so many rad rms cost.

    The Strehl ratio is about exp(−blur²) (Mahajan, J. Opt. Soc. Am. 73, 860, 1983), and the
    signal goes with its square.
    """
    return float(1 - np.exp(-2 * blur**2))


def _together(losses: Sequence[float]) -> float:
    """Each fault takes its share of what the others leave."""
    return float(1 - np.prod(1 - np.clip(losses, 0, 1)))


def judged(check: str, evidence: Sequence[Evidence]) -> Finding:
    """A check's tests see separate faults, so their losses add up. What noise hides is unknown."""
    tests = [test for test in evidence if test.check == check]
    if not tests:
        return Finding(check, "unknown", "It could not be measured. Mend any fault first.")
    measured = " ".join(test.measured for test in tests)
    real = [test for test in tests if not test.by_chance]
    if (loss := _together([test.loss for test in real])) > TOLERATED:
        return Finding(check, "fault", measured, loss, max(real, key=lambda test: test.loss).cure)
    loss = _together([test.loss for test in tests])
    most = loss + float(np.linalg.norm([test.margin for test in tests]))
    if most <= TOLERATED:
        return Finding(check, "ok", measured, loss)
    if most < 1:
        measured += f" Within the noise, this may cost up to {most:.0%}."
    return Finding(check, "unknown", measured, loss)
