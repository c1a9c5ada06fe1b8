import numpy as np
import pytest

from mbws_bluesky.feedback import Batch, Grid, optimise
from tests.feedback.beads import Bead, X, Y


class Once:
    def __init__(self, asked, best=None, grid=Grid(4)):  # noqa: B008
        self.asked, self.grid = asked, grid
        self.best = np.zeros(grid.shape) if best is None else best

    def search(self, grid):
        yield self.asked
        return self.best


def test_a_users_class_is_one_method():
    class Focus:
        def search(self, grid):
            trials = [amount * grid.zernike(4) for amount in np.linspace(-2, 2, 9)]
            signals = yield trials
            return trials[signals.argmax()]

    bead = Bead(np.exp(1j * 3**0.5 * (2 * X**2 + 2 * Y**2 - 1)))
    found = optimise(Focus(), bead)
    assert bead.share(found.phase) > 0.99
    assert (found.readings, found.light, found.kept_start) == (9, 9, False)


def test_a_longer_exposure_costs_light_and_gives_the_mean():
    bead = Bead(1.0, photons=1e6)
    found = optimise(Once(Batch(np.zeros((2, 4, 4)), exposure=5)), bead)
    assert (found.readings, found.light, bead.exposures, found.kept_start) == (2, 10, 10, True)
    np.testing.assert_allclose(found.signals, 1e6, rtol=0.01)


def test_a_wrapped_phase_is_interpolated_the_short_way_round():
    grid = Grid(24, span=1.1)
    wrapped = np.angle(np.exp(1j * (20 * grid.x - 9 * grid.y)))
    found = optimise(Once([wrapped], wrapped, grid), Bead(1.0))
    np.testing.assert_allclose(np.exp(1j * found.phase), np.exp(1j * (20 * X - 9 * Y)), atol=0.002)


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (Once(np.zeros((4, 4))), r"yield a list of phases of the grid's shape, \(4, 4\)"),
        (Once([]), "yield a list"),
        (Once([np.zeros((4, 4)), np.zeros(3)]), "yield a list"),
        (Once([np.full((4, 4), np.nan)]), "NaN"),
        (Once([np.ones((4, 4), complex)]), "real numbers"),
        (Once(np.zeros((1, 4, 4)), best=0.0), "return one phase"),
        (Once(Batch(np.zeros((1, 4, 4)), exposure=17)), "from 1 to 16"),
        (Once(np.zeros((10**6 + 1, 2, 2), np.int8), grid=Grid(2)), "limit of 1000000"),
    ],
)
def test_an_algorithms_mistakes_are_named(algorithm, message):
    with pytest.raises(ValueError, match=message):
        optimise(algorithm, Bead(1.0))


@pytest.mark.parametrize("signals", [1.0, [np.nan], [1, 2]])
def test_bad_signals_are_refused(signals):
    with pytest.raises(ValueError, match="finite signals"):
        optimise(Once(np.zeros((1, 4, 4))), lambda phases: signals)
