"""The SLM's phase response, from the two-photon signal under stripes of two levels."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...optics import LEVELS, Calibration

#: The levels whose phase is measured, and the places among them of those that each is paired with.
RESPONSE_LEVELS = np.arange(0, 256, 15)
_REFERENCES = (2, 5, 8, 12, 15)
# Of the brightest signal: what the fit may leave, rms.
WORST_MISFIT = 0.12
# A third difference of the phases of this many radians costs as much as a misfit of 1%.
_BEND = 0.08
# The fit's parameters before the phases.
_OTHERS = 8
_CIRCLE = 2 * np.pi * np.arange(LEVELS) / LEVELS


@dataclass(frozen=True)
class Response:
    """Phases at `RESPONSE_LEVELS`, and the unmodulated share of the field, with their errors."""

    phases: NDArray
    unmodulated: float
    unmodulated_phase: float
    phase_error: float
    unmodulated_error: float
    #: The signals that these would give.
    fitted: NDArray


def response_pairs() -> NDArray:
    """The pairs of levels to show, shuffled so that bleaching cannot pass for a response."""
    pairs = list(itertools.product(RESPONSE_LEVELS, RESPONSE_LEVELS[list(_REFERENCES)]))
    return np.random.default_rng(0).permutation(pairs)


def _signals(parameters: NDArray, knots: NDArray) -> NDArray:
    """The focus holds the mean of the two fields. Their difference goes into side orders."""
    real, imaginary, overlap, orders, imbalance, *fading = parameters[:_OTHERS]
    a, b = np.exp(1j * (np.append(0, parameters[_OTHERS:])[knots.T] + [[0], [imbalance]]))
    focus, sides = np.abs((a + b) / 2 + complex(real, imaginary)) ** 2, np.abs(a - b) ** 2 / 4
    brightness = np.exp(np.polyval(fading, np.linspace(-1, 1, len(knots))).clip(-20, 20))
    return brightness * (focus**2 + overlap * focus * sides + orders * sides**2)


def _starts() -> list[NDArray]:
    x = RESPONSE_LEVELS[1:] / 255
    shapes = [x**gamma for gamma in (0.6, 0.8, 1, 1.3, 1.7)] + [x * x * (3 - 2 * x)]
    spans = np.pi * np.arange(0.6, 6.1, 0.2)
    return [np.r_[0, 0, 0, 0.3, 0, 0, 0, -0.1, span * shape] for span in spans for shape in shapes]


def fit_response(pairs: NDArray, signals: NDArray) -> Response:
    """Fit |A exp(iφa) + B exp(iφb)|⁴ to the signals, in the order in which they were taken.

    It allows for unmodulated light and for bleaching. The signal cannot tell the phase's sign.
    """
    from scipy.optimize import least_squares  # slow to import

    low, high = np.percentile(signals, [5, 95])
    if not high > 1.5 * max(low, 0):
        raise InputError(
            "The SLM hardly changes the beads' brightness. Check that it is on, that it shows "
            "the patterns, that the beam is on it, and the beam's polarisation."
        )
    knots, measured = np.searchsorted(RESPONSE_LEVELS, pairs), signals / high

    def misfit(parameters: NDArray) -> NDArray:
        # The root evens out the shot noise.
        fitted, seen = (np.sqrt(s.clip(0) + 0.05) for s in (_signals(parameters, knots), measured))
        bends = np.diff(np.append(0, parameters[_OTHERS:]), 3) * (0.005 / _BEND)
        return np.concatenate([fitted - seen, bends])

    starts = sorted(_starts(), key=lambda start: np.sum(misfit(start) ** 2))
    fits = (least_squares(misfit, start, method="lm", max_nfev=800) for start in starts[:4])
    best = min(fits, key=lambda fit: fit.cost)
    fitted = _signals(best.x, knots)
    phases = np.maximum.accumulate(np.append(0, best.x[_OTHERS:]))
    if (left := np.std(fitted - measured)) > WORST_MISFIT or phases[-1] < np.pi:
        raise InputError(
            f"The SLM's response cannot be measured: the best fit spans {phases[-1] / np.pi:.1f}π "
            f"and leaves {left:.0%} of the signal unexplained. Check the SLM's settling time and "
            "its table for this wavelength, and that the laser is steady."
        )
    variance = 2 * best.cost / (len(signals) - len(best.x))
    covariance = variance * np.linalg.pinv(best.jac.T @ best.jac)
    spread = covariance[_OTHERS:, _OTHERS:]  # what all the phases share does not matter
    stray = float(np.hypot(*best.x[:2]))
    return Response(
        phases,
        stray / (1 + stray),
        float(np.arctan2(best.x[1], best.x[0])),
        float(np.sqrt(max(np.diag(spread).mean() - spread.mean(), 0))),
        float(np.sqrt(np.diag(covariance)[:2].mean())),
        fitted * high,
    )


def modulation_levels(calibration: Calibration) -> NDArray:
    """Five rising levels that span those in use, with which to test a response.

    No step may cross the wrap from the last level to the first: a wrong span shows there as a
    jump, which a line from step to step would smooth away.
    """
    used = calibration.levels(_CIRCLE)
    return np.linspace(used.min(), used.max(), 5).round().astype(int)


def fit_modulation(
    calibration: Calibration, flat: NDArray, striped: NDArray, stayed: float
) -> tuple[float, float, float]:
    """How far an SLM is from its calibration, by the two-photon signal of one spot.

    The signal is the fourth power of the field in the focus, and that is the pupil's mean field.
    So stripes of two phases leave the cosine of half their difference.

    Parameters
    ----------
    calibration
        What the SLM should do.
    flat, striped
        The signals with each of the `modulation_levels`, and with stripes of each and the next.
    stayed
        The signal that stays on the spot when a grating sends the focus elsewhere.

    Returns
    -------
    phase_error
        Of the response, rad rms.
    beating, ghost
        Unmodulated light: the share of the field that beats against the rest, and the share of
        the power that stays behind a grating.
    """
    levels, fields = modulation_levels(calibration), flat**0.25
    phases = calibration.phases(levels)
    steps = 2 * np.arccos(np.minimum(2 * striped**0.25 / (fields[:-1] + fields[1:]), 1))
    errors = np.cumsum([0, *(steps - np.abs(np.diff(phases)))])
    errors = calibration.sign * np.interp(calibration.levels(_CIRCLE), levels, errors)
    # Light that the SLM leaves alone beats against the rest, as a flat pattern's phase changes.
    waves = np.column_stack([np.ones(5), np.cos(phases), np.sin(phases)])
    steady, *beat = np.linalg.lstsq(waves, fields)[0]
    # If it has the other polarisation, it only stays behind a grating. So does some light for
    # a wrong response, which must not be counted twice.
    by_response = np.abs(np.mean(np.exp(1j * (_CIRCLE + errors)))) ** 2
    ghost = max(np.sqrt(max(stayed / flat.mean(), 0)) - by_response, 0)
    return errors.std(), np.hypot(*beat) / (steady + np.hypot(*beat)), ghost
