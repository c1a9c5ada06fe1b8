"""The pupil's aberration, fitted to all readings so far."""

import numpy as np
import scipy  # its `optimize` loads on first use
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ._modes import FieldModes, PhaseModes

# How far the brightness may drift from one round to the next, as by bleaching.
DRIFT = 0.04
# An order joins the fit once the modes of the one below are known this well, from 0 to 1.
KNOWN_ENOUGH = 0.15
# An order's variance has the weight of so many known modes against new readings.
_INERTIA = 4.0


class Readings:
    """Rounds of shown phases and their signals, on a scale where the start gives about one."""

    def __init__(self, dark: NDArray, start: NDArray) -> None:
        self._offset = dark.mean()
        self._unit = max(abs(start.mean() - self._offset), start.std(), dark.std()) or 1.0
        self.dark = (dark - self._offset) / self._unit
        floor = self.dark.var(ddof=1)
        # The variance of one exposure in the dark, and what each unit of light adds.
        self._noise = np.array([floor, max(start.var(ddof=1) / self._unit**2 - floor, floor)])
        #: The light in the last round's readings.
        self.level = max((start.mean() - self._offset) / self._unit, 0.02)
        self.phases: list[NDArray] = []
        self.signals, self.exposures, self.round = np.empty(0), np.empty(0), np.empty(0, int)

    def add(self, phases: NDArray, signals: NDArray, exposure: int) -> None:
        signals = (signals - self._offset) / self._unit
        self.signals, self.level = np.append(self.signals, signals), max(signals.mean(), 0.02)
        self.exposures = np.append(self.exposures, np.full(len(signals), exposure))
        self.round = np.append(self.round, np.full(len(signals), len(self.phases)))
        self.phases.append(phases)

    def variance(self, light: NDArray | float) -> NDArray:
        """Of one exposure. Its last term keeps a fit of noiseless readings finite."""
        return self._noise[0] + self._noise[1] * light + 1e-6 * (1 + np.square(light))

    def learn_noise(self, light: NDArray, background: float, fitted: float) -> None:
        """Whatever a fit of so many numbers leaves unexplained counts as noise."""
        squares = (self.signals - background - light) ** 2 * self.exposures
        squares /= max(1 - fitted / len(light), 0.1)
        squares = np.append(squares, (self.dark - background) ** 2)
        light = np.append(light, 0 * self.dark)
        weights = 1 / self.variance(light)
        floor, rise = scipy.optimize.nnls(
            np.column_stack([weights, weights * light]), weights * squares
        )[0]
        self._noise = np.array([max(floor, self.dark.var() / 2, 0.02 * rise), rise])


class Fit:
    """signal = background + brightness · |the pupil's mean of field · exp(i · shown phase)|⁴.

    The modes' amounts have a Gaussian prior, whose variance for each radial order is learnt from
    the readings too. Each round has a brightness of its own, which absorbs bleaching and much of
    the difference between a bead and an image.
    """

    def __init__(self, readings: Readings, modes: PhaseModes | FieldModes) -> None:
        self._readings, self.modes, self._variances = readings, modes, modes.variances
        self._count = int(np.sum(modes.orders <= modes.first_order))
        # The amounts, each round's log brightness, and the background.
        self._values = np.zeros(self._count + 1)
        self._waves = np.empty(0)
        self._weights = np.empty(0)
        self.covariance = np.diag(self.prior)
        #: −2 log of the readings' probability, but for a constant. The better fit has less.
        self.neg2_log_evidence = np.inf

    @property
    def prior(self) -> NDArray:
        return self._variances[self.modes.orders[: self._count]]

    @property
    def amounts(self) -> NDArray:
        return self._values[: self._count]

    @property
    def phase(self) -> NDArray:
        return self.modes.phase(self.amounts)

    @property
    def posterior_variance(self) -> float:
        """The expected squared error over the field's mean square: rad², for a phase."""
        return float(np.trace(self.covariance)) / self.modes.power(self.amounts)

    def draw_changes(self, count: int, rng: np.random.Generator) -> NDArray:
        """Changes of the phase, drawn from what is still unknown."""
        root = np.linalg.cholesky((self.covariance + self.covariance.T) / 2)
        steps = rng.standard_normal((count, self._count)) @ root.T
        return self.modes.changes(self.amounts, steps)

    def update(self) -> None:
        """Take in the last round."""
        readings = self._readings
        waves = self.modes.waves(readings.phases[-1])
        self._waves = np.concatenate([self._waves, waves]) if len(self._waves) else waves
        expected = np.mean(np.abs(self.modes.focus(self.amounts, waves)) ** 4)
        self._values = np.insert(self._values, -1, np.log(readings.level / expected))
        self._weights = readings.exposures / readings.variance(self._light(self._values))
        known = self._step()
        readings.learn_noise(self._light(self._values), self._values[-1], known.sum())
        self._learn_prior(known)

    def as_phase(self, modes: PhaseModes) -> "Fit":
        """A fit of the phase to the same readings, which starts from this one's field."""
        if not isinstance(self.modes, FieldModes):
            return self
        new = Fit(self._readings, modes)
        new._waves, new._weights = modes.waves(np.concatenate(self._readings.phases)), self._weights
        amounts = modes.unwrapped(self.modes.field(self.amounts), new.prior)
        new._values = np.append(amounts, self._values[self._count :])
        brighter = self._light(self._values).sum() / new._light(new._values).sum()
        new._values[new._count : -1] += np.log(brighter)
        for _ in range(4):
            new._learn_prior(new._step())
        return new

    def likelihood(self) -> tuple[NDArray, NDArray]:
        """What the readings alone say of the amounts c: their information vector and precision.

        With those as h and J, log p = h @ c − c @ J @ c / 2.
        """
        self._step()
        precision = np.linalg.inv(self.covariance)
        return precision @ self.amounts, precision - np.diag(1 / self.prior)

    def _light(self, values: NDArray) -> NDArray:
        brightness = np.exp(values[self._count : -1].clip(-30, 30))[self._readings.round]
        return brightness * np.abs(self.modes.focus(values[: self._count], self._waves)) ** 4

    def _step(self) -> NDArray:
        """One Gauss-Newton step. It returns how well each amount is then known, from 0 to 1."""
        readings, values, count = self._readings, self._values, self._count
        rounds = np.eye(len(readings.phases))
        walk = np.diff(rounds, axis=0) / DRIFT
        penalty = block_diag(
            np.diag(1 / self.prior),
            walk.T @ walk + 0.01 * rounds,
            len(readings.dark) / readings.variance(0.0),
        )

        def cost(values: NDArray) -> float:
            misfit = readings.signals - values[-1] - self._light(values)
            return float(self._weights @ misfit**2 + values @ penalty @ values)

        light, root = self._light(values), np.sqrt(self._weights)
        factors = 4 * root * light / self.modes.focus(self.amounts, self._waves)
        by_amount = self.modes.slopes(self.amounts, self._waves, factors.astype(np.complex64))
        slopes = np.column_stack(
            [by_amount, rounds[readings.round] * (root * light)[:, None], root]
        )
        covariance = np.linalg.inv(slopes.T @ slopes + penalty)
        downhill = root * (readings.signals - values[-1] - light) @ slopes - penalty @ values
        step, before = covariance @ downhill, cost(values)
        tries = (values + length * step for length in (1, 0.5, 0.25, 0.1))
        self._values = next((new for new in tries if cost(new) < before), values)
        self.covariance = covariance[:count, :count]
        narrowing = np.log(self.prior).sum() - np.linalg.slogdet(self.covariance)[1]
        self.neg2_log_evidence = cost(self._values) + narrowing
        return 1 - np.diag(self.covariance) / self.prior

    def _learn_prior(self, known: NDArray) -> None:
        """MacKay's update of each order's variance, shared a little with its neighbours."""
        orders, last = self.modes.orders[: self._count], self.modes.orders[-1]
        top = orders[-1]
        power, count = (
            np.convolve(np.bincount(orders, values), [0.3, 1, 0.3], "same")
            for values in (self.amounts**2 / self.prior, known)
        )
        # Once some modes are well known, orders that show nothing fade, and take no more light.
        ratio = (power + _INERTIA * (1 - 0.3 * known.max() ** 4)) / (count + _INERTIA)
        self._variances = np.clip(self._variances * np.pad(ratio, (0, last - top), "edge"), 1e-7, 1)
        if top < last and known[orders == top].mean() > KNOWN_ENOUGH:
            old, self._count = self._count, int(np.sum(self.modes.orders <= top + 1))
            self._values = np.insert(self._values, old, np.zeros(self._count - old))
            self.covariance = block_diag(self.covariance, np.diag(self.prior[old:]))
